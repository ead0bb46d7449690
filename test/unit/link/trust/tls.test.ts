import assert from "node:assert/strict";
import { X509Certificate } from "node:crypto";
import { once } from "node:events";
import { test } from "node:test";
import { connect } from "node:tls";
import { issueCertificate, issuerOf } from "../../../../link/trust/certificate.ts";
import { PrivateKey } from "../../../../link/trust/keys.ts";
import { connectPinned, servePinned, UntrustedKeyError } from "../../../../link/trust/tls.ts";

const [serverKey, clientKey, otherKey] = [1, 2, 3].map(() => PrivateKey.generate());
const host = "127.0.0.1";

async function serve(t) {
  const state = { key: serverKey, refusals: [] };
  const server = servePinned({
    key: () => state.key,
    protocols: ["known", "redeem"],
    admits: (key, protocol) => protocol === "redeem" || key === clientKey.publicKey.text,
    onSession: ({ socket, peerKey }) => socket.on("error", () => {}).end(peerKey),
    onRefusal: (error) => state.refusals.push(error),
  }).listen(0, host);
  t.after(() => server.close());
  await once(server, "listening");
  const { port } = server.address() as { port: number };
  const call = async (key, pin, protocol = "known") => {
    const { socket } = await connectPinned({ host, port, key, pinned: [pin.publicKey.text], protocol });
    return (await socket.toArray().catch(() => [])).join("");
  };
  return { state, port, call };
}

test("each side learns the other's key, also after the server's has changed", async (t) => {
  const { state, call } = await serve(t);
  assert.equal(await call(clientKey, serverKey), clientKey.publicKey.text);
  state.key = otherKey;
  assert.equal(await call(clientKey, otherKey), clientKey.publicKey.text);
  await assert.rejects(call(clientKey, serverKey), UntrustedKeyError);
});

test("an unknown client is taken only where the server says so", async (t) => {
  const { state, call } = await serve(t);
  assert.equal(await call(otherKey, serverKey), "");
  assert.ok(state.refusals[0] instanceof UntrustedKeyError);
  assert.equal(await call(otherKey, serverKey, "redeem"), otherKey.publicKey.text);
});

test("a client with no certificate is refused", async (t) => {
  const { state, port } = await serve(t);
  const socket = connect({ host, port, rejectUnauthorized: false, ALPNProtocols: ["redeem"] });
  assert.deepEqual(await socket.toArray().catch(() => []), []);
  assert.equal(state.refusals.length, 1);
});

test("a certificate proves no key that it merely names", () => {
  const certificate = new X509Certificate(issueCertificate(otherKey).cert);
  assert.equal(issuerOf(certificate).text, otherKey.publicKey.text);
  const [own, claimed] = [otherKey, clientKey].map(({ publicKey }) => publicKey.bytes.toString("hex"));
  const forged = Buffer.from(certificate.raw.toString("latin1").replace(own, claimed), "latin1");
  assert.equal(issuerOf(new X509Certificate(forged)), undefined);
});
