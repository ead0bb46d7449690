/** BIRD as a site's router. It takes sessions from any address, and puts what it learns in its kernel. */
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

export interface BirdOptions {
  /** Wraps a command so that it runs in the router's network namespace. */
  inNetwork(command: string[]): string[];
  asn: number;
  neighborAsn: number;
  announce: string[];
}

function configuration({ asn, neighborAsn }: BirdOptions, announce: string[]) {
  const family = (version, anyone) => `
    protocol static { ipv${version}; ${announce
      .filter((cidr) => cidr.includes(":") === (version === 6))
      .map((cidr) => `route ${cidr} unreachable;`)
      .join(" ")} }
    protocol kernel { ipv${version} { export where source = RTS_BGP; }; }
    protocol bgp {
      local as ${asn}; neighbor range ${anyone} as ${neighborAsn}; dynamic name "relay${version}_";
      error wait time 1, 1;
      ipv${version} { import all; export where source = RTS_STATIC; };
    }`;
  return `router id 192.0.2.254; protocol device {} ${family(4, "0.0.0.0/0")} ${family(6, "::/0")}\n`;
}

export function startBird(t, options: BirdOptions) {
  const directory = mkdtempSync(join(tmpdir(), "bird-"));
  const [file, socket] = [join(directory, "bird.conf"), join(directory, "bird.ctl")];
  writeFileSync(file, configuration(options, options.announce));
  const [program, ...rest] = options.inNetwork(["bird", "-f", "-c", file, "-s", socket]);
  const child = spawn(program, rest, { stdio: ["ignore", "ignore", "inherit"] });
  const exited = once(child, "exit");
  const ask = (...words) => execFileSync("birdc", ["-s", socket, ...words], { encoding: "utf8" });
  async function stop() {
    child.kill();
    await exited;
    rmSync(directory, { recursive: true, force: true });
  }
  t.after(stop);
  return {
    stop,
    announce(cidrs: string[]) {
      writeFileSync(file, configuration(options, cidrs));
      ask("configure");
    },
    /** Each route that it has learned, as `PREFIX via NEXT-HOP`. */
    learned() {
      let prefix = "";
      const lines = ask("show route where source = RTS_BGP").split("\n");
      return lines
        .flatMap((line) => {
          prefix = /^(\S+\/\d+) /.exec(line)?.[1] ?? prefix;
          const hop = /^\s+via (\S+)/.exec(line)?.[1];
          return hop ? [`${prefix} via ${hop}`] : [];
        })
        .sort();
    },
  };
}
