/** What people save and type must read the same as its tidy form. */
import assert from "node:assert/strict";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, test } from "node:test";
import { joinCommand } from "../../cli/join/join.ts";
import { peerCommand } from "../../cli/join/peer.ts";
import { decodeJson } from "../../cni/plugin/config.ts";
import { fromKubeconfig } from "../../kube/kubeconfig/kubeconfig.ts";
import { formatToken, parseToken } from "../../kube/settings/peer-token.ts";
import { parseServerName } from "../../link/host/discovery.ts";
import { parseStaticLink } from "../../link/host/static-link.ts";
import { readKey } from "../../link/trust/key-file.ts";
import { PublicKey } from "../../link/trust/keys.ts";
import { formatPrefix, parsePrefix } from "../../link/wire/ip/address.ts";
import { CNI_CONFIG, KEY, STATIC_LINK, TOKEN } from "../support/fixtures/samples.ts";

const folder = mkdtempSync(join(tmpdir(), "ordinary-"));
after(() => rmSync(folder, { recursive: true }));

function saved(name, text) {
  writeFileSync(join(folder, name), text);
  return join(folder, name);
}

const KUBECONFIG = `current-context: east
clusters:
  - name: east
    cluster:
      server: https://[2001:DB8:0:0:0:0:0:1]:6443
contexts:
  - name: east
    context:
      cluster: east
`;

const READERS = {
  "a static link": [STATIC_LINK, (text) => parseStaticLink(text, KEY.publicKey).config],
  "a CNI configuration": [JSON.stringify(CNI_CONFIG, undefined, 2), (text) => decodeJson(Buffer.from(text))],
  "a token": [`${formatToken(TOKEN)}\n`, parseToken],
  "a public key": [`${KEY.publicKey.text}\n`, (text) => PublicKey.parse(text).text],
  "a private key": [KEY.toPem(), async (text) => (await readKey(saved("key.pem", text))).publicKey.text],
  "a kubeconfig": [
    KUBECONFIG,
    async (text) => (await fromKubeconfig({ kubeconfig: saved("config", text) }, folder)).server.href,
  ],
};
const HABITS = {
  CRLF: (text) => text.replaceAll("\n", "\r\n"),
  "a byte-order mark": (text) => `\uFEFF${text}`,
  "spaces at the ends of lines": (text) => text.replaceAll("\n", "  \n"),
  "no last newline": (text) => text.trimEnd(),
};

for (const [what, [text, read]] of Object.entries(READERS)) {
  test(`${what} reads the same with ${Object.keys(HABITS).join(", ")}`, async () => {
    const expected = await read(text);
    for (const [habit, apply] of Object.entries(HABITS))
      assert.deepEqual(await read(apply(text)), expected, habit);
  });
}

test("a token may be folded, as by a mail program", () => {
  assert.deepEqual(parseToken(formatToken(TOKEN).replaceAll(/.{72}/g, "$&\r\n")), TOKEN);
});

test("IPv6 may be upper-case or uncompressed", () => {
  assert.equal(formatPrefix(parsePrefix(" FD00:00AA:0000:0:0:0:0:0/40 ")), "fd00:aa::/40");
  assert.equal(parseServerName(" 2001:DB8:0:0:0:0:0:0001\r"), "2001:db8::1");
  const loud = STATIC_LINK.replace("fd00:aa:0:1::/64", "FD00:AA:0:1:0:0:0:0/64");
  assert.deepEqual(...[loud, STATIC_LINK].map((text) => parseStaticLink(text, KEY.publicKey).config));
});

test("host bits are refused, with the host and the network that was probably meant", () => {
  assert.throws(
    () => parseStaticLink(STATIC_LINK.replace("10.9.1.0/24", "10.9.1.1/24"), KEY.publicKey),
    /host a: .*host bits set; its network is 10\.9\.1\.0\/24/,
  );
});

test("a flag's list may have commas and spaces", () => {
  const invite = peerCommand().commands.find((command) => command.name() === "invite");
  invite.parseOptions([
    "--accept-prefix",
    "10.1.0.0/16, fd00::/40",
    "10.2.0.0/16,",
    "--endpoint",
    "a.example b.example",
  ]);
  assert.deepEqual(invite.opts().acceptPrefix, ["10.1.0.0/16", "fd00::/40", "10.2.0.0/16"]);
  assert.deepEqual(invite.opts().endpoint, ["a.example", "b.example"]);
  const host = joinCommand();
  host.parseOptions(["--server", "192.0.2.1,192.0.2.2"]);
  assert.deepEqual(host.opts().server, ["192.0.2.1", "192.0.2.2"]);
});
