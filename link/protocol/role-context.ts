import type { Encapsulation } from "../encap/encapsulation.ts";
import { openLinkEncapsulation } from "../encap/table.ts";
import type { RoleName } from "../wire/aero/identity.ts";
import type { Address } from "../wire/ip/address.ts";
import { unsolicitedFrom } from "../wire/nd/nd.ts";
import { ControlChannel } from "./auth/channel.ts";
import { Context, type RoleOptions } from "./context.ts";
import { Forwarder } from "./forwarder.ts";
import { FormatPaths } from "./paths/format-paths.ts";
import { PathMonitor } from "./paths/monitor.ts";
import type { ProbePolicy } from "./paths/neighbor-paths.ts";

/**
 * A role context is a `Context` with the parts that a Client, a Server and a Relay all have. Each role builds its
 * own parts on these.
 */
export class RoleContext extends Context {
  readonly encapsulation: Encapsulation;
  readonly control: ControlChannel;
  readonly monitor: PathMonitor;
  readonly formats: FormatPaths;
  readonly forwarder: Forwarder;
  readonly linkLocalAddress: () => Address;

  constructor(
    options: RoleOptions,
    role: RoleName,
    name: string | number,
    source: () => Address,
    policy: ProbePolicy,
  ) {
    super(options, role, name);
    this.linkLocalAddress = source;
    this.encapsulation = openLinkEncapsulation(this, {
      tell: (to, adaptation) => this.control.send(to, unsolicitedFrom(source(), { adaptation })),
      probe: (to) => this.monitor.announce(to, "refused"),
      tooBig: (packet, mtu, soft) => this.forwarder.tooBig(packet, mtu, soft),
    });
    this.control = new ControlChannel(this);
    this.monitor = new PathMonitor(this, this.control, policy);
    this.formats = new FormatPaths(this, this.control, this.monitor);
    this.forwarder = new Forwarder(this, this.control, this.formats);
    this.monitor.onAnswer = (id) => this.formats.review(id);
  }
}
