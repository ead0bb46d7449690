import type { ApiClient } from "../../api/client.ts";
import { SECRETS } from "../../api/kinds.ts";
import { entryName } from "../../api/link-keys.ts";
import { LINK_KEYS_SECRET } from "../../api/trust.ts";
import { PrivateKey } from "../../link/trust/keys.ts";

/** Stores a key for a link, as the operator would. Returns the fields that go with it in the link's status. */
export async function provideLinkKey(api: ApiClient, namespace: string, link: string) {
  const key = PrivateKey.generate();
  const metadata = { name: LINK_KEYS_SECRET, namespace };
  const data = { [entryName(link, key)]: Buffer.from(key.toPem()).toString("base64") };
  if (await api.get(SECRETS, metadata)) await api.patch(SECRETS, metadata, { data });
  else await api.create(SECRETS, { metadata, data });
  return { identity: "0".repeat(32), authentication: "required", publicKeys: [key.publicKey.text] };
}
