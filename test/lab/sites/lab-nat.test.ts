/** The lab's NATs themselves, between two plain hosts. The tests of paths mean nothing unless these hold. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { hostAndPort } from "../../../lab/topology.ts";
import { attempt, c1, lab, NAMESPACE, natOf, run, startUntil, waitFor } from "./support.ts";

const PORT = 4000;

/** The endpoint that the datagram comes from at its receiver, or nothing if it does not arrive. */
async function send(from: string, to: string, family: 4 | 6): Promise<string | undefined> {
  const receiver = await startUntil(
    lab
      .host(to)
      .inNetwork(["timeout", "1", "socat", "-d", "-d", "-u", `UDP${family}-RECVFROM:${PORT},reuseaddr`, "-"]),
    /receiving on/,
  );
  const target = hostAndPort(lab.publicAddress(to, family, 1), PORT);
  const bind = hostAndPort(lab.address(from, family, 1), PORT);
  await attempt(
    lab.host(from).inNetwork(["socat", "-u", "-", `UDP${family}-SENDTO:${target},bind=${bind}`]),
    {
      input: "hello",
    },
  );
  const [, address, port] = /packet from AF=\d+ (\S+):(\d+)/.exec((await receiver.outcome).stderr) ?? [];
  return address && `${new URL(`http://${address}`).hostname}:${port}`;
}

for (const family of [4, 6] as const) {
  const outside = (name: string) => hostAndPort(lab.publicAddress(name, family, 1), PORT);

  test(`IPv${family}: a NAT keeps the port though a stranger has knocked on it, and lets in only answers`, async (t) => {
    const nat = natOf(t, "h2");
    assert.equal(await send("h1", "h2", family), undefined);
    assert.equal(await send("h2", "h1", family), outside("h2"));
    assert.equal(await send("h1", "h2", family), outside("h1"));
    await nat.flush();
    assert.equal(await send("h1", "h2", family), undefined);
  });

  test(`IPv${family}: a NAT can pick ports at random, or pass everything`, async (t) => {
    const nat = natOf(t, "h2");
    const seen = new Set();
    for (let i = 0; i < 3; i++) {
      await nat.setKind("port-randomising");
      seen.add(await send("h2", "h1", family));
    }
    assert.ok(seen.size > 1 && !seen.has(undefined), [...seen].join());
    await nat.setKind("one-to-one");
    assert.equal(await send("h1", "h2", family), outside("h1"));
  });
}

test("a NAT forgets an idle flow", async (t) => {
  const nat = natOf(t, "h2");
  await nat.setTimeout(1);
  assert.ok(await send("h2", "h1", 4));
  const flows = () => run(nat.sandbox.inNetwork(["conntrack", "--dump", "--proto=udp", `--sport=${PORT}`]));
  await waitFor("the flow to expire", async () => (await flows()) === "", { timeoutMs: 10_000 });
  assert.equal(await send("h1", "h2", 4), undefined);
});

test("Servers and Relays keep off the nodes behind NATs", async () => {
  const selector = "--selector=app.kubernetes.io/component in (server,relay)";
  const pods = await c1.list("pods", `--namespace=${NAMESPACE}`, selector);
  assert.deepEqual(new Set(pods.map(({ spec }) => spec.nodeName)), new Set(["c1-n1"]));
});
