/** Stands in for the kernel's part of `encapsulation.type: auto`, and for a network that treats the forms apart. */
import { formsOn } from "../../../../../link/protocol/neighbor/neighbor.ts";
import { isControl } from "../../../../../link/wire/aero/signature.ts";
import { mayGoPlain } from "../../../../../link/wire/encap/plain.ts";
import { parseIp } from "../../../../../link/wire/ip/ip.ts";

export class Forms {
  /** Each is `{form, packet, isProbe, sender}`, for the pieces of probes and for direct data. */
  sent = [];
  /** Given each of those in a form, it loses the packet by returning true. */
  firewall = () => false;

  constructor(link, forms = ["plain", "vxlan"]) {
    this.link = link;
    for (const client of link.clients) {
      const apply = client.apply.bind(client);
      client.apply = (effect) => (effect.kind === "form-probe" ? this.#probe(client, effect) : apply(effect));
      this.allow(client, forms);
    }
    link.net.intercept((datagram) => this.#loses(datagram));
  }

  allow(client, forms) {
    client.fit = (config) => ({ ...config, forms });
    client.configure();
  }

  /** What the kernel would send the packet in. */
  formOf(sender, receiver, { source, destination, family }) {
    const neighbor = sender.table.neighbor(receiver.nodeId);
    const proven = neighbor && formsOn(neighbor, sender.pathTo(receiver));
    if (proven?.plain.includes(family) && mayGoPlain(source) && mayGoPlain(destination)) return "plain";
    return proven?.vxlan.includes(family) ? "vxlan" : "aero";
  }

  #at(endpoint) {
    return this.link.clients.find((client) => client.isAt(endpoint));
  }

  #probe(sender, { form, via, packet }) {
    const { net } = this.link;
    const seen = { form, packet: parseIp(packet), isProbe: true, sender };
    this.sent.push(seen);
    if (this.firewall(seen) || net.random() < net.loss) return;
    const from = { underlay: via.underlay, peer: sender.endpoint };
    net.after(net.latencyMs + net.random() * net.jitterMs, () =>
      this.#at(via.peer)?.run((role, now) => role.receiveInForm(now, form, from, packet)),
    );
  }

  #loses({ from, to, payload }) {
    const [sender, receiver, packet] = [this.#at(from), this.#at(to), parseIp(payload)];
    if (!sender || !receiver || packet.kind !== "ip" || isControl(packet)) return false;
    const seen = { form: this.formOf(sender, receiver, packet), packet, isProbe: false, sender };
    this.sent.push(seen);
    return seen.form !== "aero" && this.firewall(seen);
  }
}
