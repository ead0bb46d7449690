/** The keys of a link's nodes, handed out as the operator and the agents do. */
import { PrivateKey } from "../../../../../link/trust/keys.ts";
import { trustLink } from "../../../../../link/trust/link-trust.ts";

export class Trust {
  /** What the Servers know of the Clients, by node. */
  directory = new Map();
  revoked = [];

  constructor(link, mode) {
    Object.assign(this, { link, mode, key: new PrivateKey(link.net.randomBytes(32)) });
    for (const { keyring } of [...link.servers, ...link.relays]) keyring.own = { current: this.key };
    for (const { keyring } of link.servers) keyring.setDirectory("clients", this.directory);
    for (const client of link.clients) this.enrol(client);
    this.publish();
  }

  newKey() {
    return new PrivateKey(this.link.net.randomBytes(32));
  }

  enrol(client, terms = {}) {
    const key = this.newKey();
    client.keyring.own = { current: key };
    this.directory.set(client.nodeId, {
      keys: [key.publicKey],
      enrolment: this.link.net.randomBytes(8).toString("hex"),
      terms: { name: client.name, publicAddresses: [], viaGateway: false, staticLeases: [], ...terms },
    });
  }

  revoke(client) {
    this.revoked.push(this.directory.get(client.nodeId).enrolment);
    this.directory.delete(client.nodeId);
    this.publish();
  }

  publish(publicKeys = [this.key.publicKey.text], nodes = this.link.nodes) {
    const { link, mode, revoked } = this;
    const [servers, relays] = [link.servers, link.relays].map((infraNodes) => infraNodes.map(({ id }) => id));
    for (const { keyring } of nodes)
      trustLink(keyring, { identity: link.identity, mode, publicKeys, revoked, servers, relays });
  }
}
