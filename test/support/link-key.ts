import { SECRETS } from "../../api/kinds.ts";
import type { ApiClient } from "../../kube/client/client.ts";
import { keyEntries, keysSecretName } from "../../kube/settings/link-keys.ts";
import { PrivateKey } from "../../link/trust/keys.ts";

/** Stores a key for a link, as the operator would. Returns the fields that go with it in the link's status. */
export async function provideLinkKey(api: ApiClient, namespace: string, link: string) {
  const key = PrivateKey.generate();
  await api.create(SECRETS, {
    metadata: { name: keysSecretName(link), namespace },
    data: keyEntries(link, [key]),
  });
  return { identity: "0".repeat(32), authentication: "required", publicKeys: [key.publicKey.text] };
}
