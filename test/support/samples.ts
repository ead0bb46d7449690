/** One valid example of each kind of text that is read. */
import { PrivateKey } from "../../link/trust/keys.ts";

export const KEY = new PrivateKey(Buffer.alloc(32, 1));
const OTHER_KEY = new PrivateKey(Buffer.alloc(32, 2));
export const IDENTITY = "0123456789abcdef".repeat(2);

export const STATIC_LINK = `link: convoy
hosts:
  - name: a
    publicKey: ${KEY.publicKey.text}
    addresses: [192.0.2.1, 2001:db8::1]
    prefixes: [10.9.1.0/24, fd00:aa:0:1::/64]
  - name: b
    publicKey: ${OTHER_KEY.publicKey.text}
    prefixes:
      - 10.9.2.0/24
`;

export const CNI_CONFIG = { cniVersion: "1.1.0", name: "aerolink", type: "aerolink", link: "default" };

export const TOKEN = {
  identity: IDENTITY,
  name: "east",
  publicKeys: [KEY.publicKey.text],
  endpoints: ["192.0.2.1:8069"],
  prefixes: ["10.244.0.0/16", "fd00:aa::/40"],
  encryption: "wireguard",
  expires: 2_000_000_000,
  secret: "A".repeat(43),
};
