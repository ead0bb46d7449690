/** A cluster's certificate authority, and the credentials that it issues. */
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { isIP } from "node:net";
import { join } from "node:path";
import { stringify } from "yaml";
import { run } from "../support/run.ts";

/** Paths of PEM files. */
export interface KeyPair {
  readonly cert: string;
  readonly key: string;
}

export interface Identity {
  readonly user: string;
  readonly group?: string;
  /** The names and addresses that it serves under. */
  readonly hosts?: readonly string[];
}

const VALID_DAYS = "365";

export class Authority {
  readonly #cluster: string;
  readonly #folder: string;
  readonly root: KeyPair;

  private constructor(cluster: string, folder: string, root: KeyPair) {
    this.#cluster = cluster;
    this.#folder = folder;
    this.root = root;
  }

  static async create(cluster: string, folder: string): Promise<Authority> {
    mkdirSync(folder, { recursive: true });
    const root = await makeCertificate(join(folder, "ca"), `/CN=aerolink-lab-${cluster}`, [
      ["-addext", "basicConstraints=critical,CA:TRUE"],
      ["-addext", "keyUsage=critical,keyCertSign"],
    ]);
    return new Authority(cluster, folder, root);
  }

  issue(file: string, { user, group, hosts }: Identity): Promise<KeyPair> {
    const names = hosts?.map((host) => `${isIP(host) ? "IP" : "DNS"}:${host}`);
    return makeCertificate(join(this.#folder, file), `${group ? `/O=${group}` : ""}/CN=${user}`, [
      ["-CA", this.root.cert, "-CAkey", this.root.key],
      ["-addext", "basicConstraints=CA:FALSE"],
      names ? ["-addext", `subjectAltName=${names.join(",")}`] : [],
    ]);
  }

  /** Writes a self-contained kubeconfig, and returns its path. */
  async writeKubeconfig(file: string, identity: Identity, server: string): Promise<string> {
    const { cert, key } = await this.issue(file, identity);
    const name = this.#cluster;
    const config = {
      apiVersion: "v1",
      kind: "Config",
      "current-context": name,
      contexts: [{ name, context: { cluster: name, user: name } }],
      clusters: [{ name, cluster: { server, "certificate-authority-data": base64(this.root.cert) } }],
      users: [{ name, user: { "client-certificate-data": base64(cert), "client-key-data": base64(key) } }],
    };
    const path = join(this.#folder, `${file}.conf`);
    writeFileSync(path, stringify(config, { lineWidth: 0 }), { mode: 0o600 });
    return path;
  }
}

async function makeCertificate(stem: string, subject: string, options: string[][]): Promise<KeyPair> {
  const pair = { cert: `${stem}.crt`, key: `${stem}.key` };
  await run([
    ...["openssl", "req", "-x509", "-config", "/dev/null", "-days", VALID_DAYS, "-subj", subject],
    ...["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc"],
    ...["-keyout", pair.key, "-out", pair.cert, ...options.flat()],
  ]);
  return pair;
}

function base64(path: string): string {
  return readFileSync(path, "base64");
}
