import assert from "node:assert/strict";
import { test } from "node:test";
import { parseStaticLink } from "../../../../link/host/static-link.ts";
import { KEY, STATIC_LINK } from "../../../support/fixtures/samples.ts";

test("a link with no Server is encrypted unless its file asks for clear text", () => {
  const unsaid = STATIC_LINK.replace(/^encryption:.*\n/m, "");
  const encryptionOf = (text) => parseStaticLink(text, KEY.publicKey).config.encryption;
  assert.deepEqual([unsaid, `encryption: none\n${unsaid}`].map(encryptionOf), ["wireguard", "none"]);
});
