/** Stand-ins for an API server and for the proxies before one. They note how each request arrived. */
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import http from "node:http";
import https from "node:https";
import net from "node:net";
import { join } from "node:path";
import { WebSocketServer } from "ws";

/** Writes NAME.crt and NAME.key. With no `names` or `client`, it is a CA. */
export function issue(folder: string, name: string, { issuer = "", names = "", client = false } = {}) {
  execFileSync(
    "openssl",
    [
      ...["req", "-x509", "-config", "/dev/null", "-days", "1", "-subj", `/CN=${name}`, "-noenc"],
      ...[
        "-newkey",
        "ec",
        "-pkeyopt",
        "ec_paramgen_curve:P-256",
        "-keyout",
        `${name}.key`,
        "-out",
        `${name}.crt`,
      ],
      ...(issuer ? ["-CA", `${issuer}.crt`, "-CAkey", `${issuer}.key`] : []),
      ...["-addext", `basicConstraints=critical,CA:${names || client ? "FALSE" : "TRUE"}`],
      ...(names ? ["-addext", `subjectAltName=${names}`] : []),
    ],
    { cwd: folder, stdio: "pipe" },
  );
  const read = (extension) => readFileSync(join(folder, `${name}.${extension}`), "utf8");
  return { cert: read("crt"), key: read("key") };
}

const POD = { kind: "Pod", apiVersion: "v1", metadata: { name: "web", resourceVersion: "1" } };
const ANSWERS = {
  "/api": { kind: "APIVersions", versions: ["v1"] },
  "/apis": { kind: "APIGroupList", groups: [] },
  "/api/v1": {
    kind: "APIResourceList",
    groupVersion: "v1",
    resources: [{ name: "pods", kind: "Pod", namespaced: true, verbs: ["list"] }],
  },
  pods: { kind: "PodList", apiVersion: "v1", metadata: {}, items: [POD] },
};

export class Gateway {
  /** One for each request about pods or AeroLinks. */
  readonly arrivals: object[] = [];
  /** How a proxy was asked, by both ends of the connection that it then made. A port alone may be in use twice. */
  readonly #proxied = new Map<string, string>();
  readonly #servers: net.Server[] = [];
  readonly #sockets = new Set<net.Socket>();

  /** Each of these returns its port. With no `tls`, it speaks plain HTTP. */
  apiServer(tls?: object): Promise<number> {
    const server = tls
      ? https.createServer({ ...tls, requestCert: true, rejectUnauthorized: false })
      : http.createServer();
    server.on("request", (request, response) => {
      const path = this.#note(request);
      if (request.url.includes("watch=true"))
        return response.end(`${JSON.stringify({ type: "ADDED", object: POD })}\n`);
      if (path.endsWith("/log")) return response.end("a line\n");
      const answer = ANSWERS[path] ?? ANSWERS[path.split("/").at(-1)];
      return response
        .writeHead(answer ? 200 : 404, { "content-type": "application/json" })
        .end(JSON.stringify(answer ?? {}));
    });
    const verifyClient = ({ req }, done) =>
      done(!req.url.includes("/forbidden/"), 403, JSON.stringify({ message: "you may not exec" }));
    new WebSocketServer({ server, verifyClient }).on("connection", (socket, request) => {
      this.#note(request);
      const [command, ...words] = new URL(request.url, "http://api").searchParams.getAll("command");
      const send = (channel, text) => socket.send(Buffer.concat([Buffer.of(channel), Buffer.from(text)]));
      socket.on("message", (message) => this.arrivals.push({ message: [...message] }));
      send(1, "");
      send(command === "fail" ? 2 : 1, words.join(" "));
      if (command === "echo") send(3, JSON.stringify({ status: "Success" }));
      if (command === "fail") send(3, JSON.stringify({ status: "Failure", message: "exit code 1" }));
      if (command === "vanish") socket.close();
    });
    return this.#listen(server);
  }

  httpProxy(tls?: object): Promise<number> {
    const server = tls ? https.createServer(tls) : http.createServer();
    const login = ({ headers }) => atob(headers["proxy-authorization"]?.slice("Basic ".length) ?? "");
    server.on("connect", async (request, client) => {
      const target = URL.parse(`http://${request.url}`);
      if (!target) return client.end("HTTP/1.1 400 Bad Request\r\n\r\n");
      const upstream = await this.#dial(target.port, `CONNECT ${request.url} ${login(request)}`);
      client.write("HTTP/1.1 200 OK\r\n\r\n");
      return client.pipe(upstream).pipe(client);
    });
    server.on("request", async (request, response) => {
      const { host, port } = new URL(request.url);
      const upstream = await this.#dial(port, `forward ${host} ${login(request)}`);
      const options = { headers: request.headers, createConnection: () => upstream };
      http.get(request.url, options, (answer) =>
        answer.pipe(response.writeHead(answer.statusCode, answer.headers)),
      );
    });
    return this.#listen(server);
  }

  /** RFC 1928, with no authentication. */
  socksProxy(): Promise<number> {
    const server = net.createServer(async (client) => {
      await once(client, "data");
      client.write(Buffer.of(5, 0));
      const [request] = await once(client, "data");
      const host = request[3] === 3 ? request.subarray(5, -2).toString() : request.subarray(4, -2).join(".");
      const upstream = await this.#dial(request.readUint16BE(request.length - 2), `SOCKS ${host}`);
      client.write(Buffer.of(5, 0, 0, 1, 0, 0, 0, 0, 0, 0));
      client.pipe(upstream).pipe(client);
    });
    return this.#listen(server);
  }

  close(): void {
    for (const server of this.#servers) server.close();
    for (const socket of this.#sockets) socket.destroy();
  }

  /** Returns the path without any prefix. */
  #note({ url, headers, socket }): string {
    const [, prefix, path] = /^(.*?)(\/apis?(?:\/.*)?|)$/.exec(new URL(url, "http://api").pathname);
    if (/pods|aerolinks/.test(path)) {
      this.arrivals.push({
        prefix,
        namespace: /namespaces\/([^/]+)/.exec(path)?.[1],
        serverName: socket.servername || undefined,
        certificate: socket.getPeerCertificate?.().subject?.CN,
        proxy: this.#proxied.get(`${socket.remoteAddress} ${socket.remotePort} ${socket.localPort}`),
        ...Object.fromEntries(
          Object.entries(headers).filter(([name]) => /^(authorization|impersonate-)/.test(name)),
        ),
      });
    }
    return path;
  }

  /** Whatever host a proxy is asked for, it connects to loopback. */
  async #dial(port, how: string): Promise<net.Socket> {
    const socket = this.#track(net.connect(Number(port), "127.0.0.1"));
    await once(socket, "connect");
    const ends = `::ffff:${socket.localAddress} ${socket.localPort} ${socket.remotePort}`;
    this.#proxied.set(ends, how.trim());
    return socket.on("close", () => this.#proxied.delete(ends));
  }

  #track(socket: net.Socket): net.Socket {
    this.#sockets.add(socket);
    return socket.on("error", () => socket.destroy());
  }

  async #listen(server: net.Server): Promise<number> {
    this.#servers.push(server.on("connection", (socket) => this.#track(socket)));
    server.on("secureConnection", (socket) => this.#track(socket));
    await once(server.listen(0, "::"), "listening");
    return server.address().port;
  }
}
