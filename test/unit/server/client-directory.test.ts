import assert from "node:assert/strict";
import { test } from "node:test";
import { nodeId } from "../../../link/wire/aero/identity.ts";
import { ClientDirectory } from "../../../server/client-directory.ts";
import { KEY } from "../../support/fixtures/samples.ts";

const client = (name, spec) => ({
  metadata: { name, uid: name },
  spec: { link: "default", publicKey: KEY.publicKey.text, ...spec },
});

test("on an unencrypted link, a Server knows the key of no host that has not asked for clear text", () => {
  const clients = [
    client("n1.default", { node: "n1" }),
    client("plain", { allowUnencrypted: true }),
    client("other"),
  ];
  const directory = new ClientDirectory({ onChange() {}, values: () => clients });
  const names = ["n1", "host:plain", "host:other"];
  const known = (encryption) => {
    directory.configure({ identity: "link", encryption });
    return names.filter((name) => directory.get(nodeId("link", "client", name)));
  };
  assert.deepEqual(["wireguard", "none", "wireguard"].map(known), [names, ["n1", "host:plain"], names]);
});
