/** What the lab's virtual machines have in common. Their only network is TAP devices in the lab's switch. */
import type { Command } from "../support/run.ts";
import { ipBatch, SWITCH } from "./network.ts";

export interface BootFiles {
  readonly kernel: string;
  readonly initramfs: string;
}

/** A network card, and the port of the switch that it is plugged into. */
export interface Card {
  readonly port: string;
  readonly bridge: string;
  readonly mtu: number;
  readonly mac: string;
}

export interface VirtualMachine extends BootFiles {
  readonly cpu: string;
  readonly memoryMib: number;
  readonly commandLine: string;
  readonly cards: readonly Card[];
}

export function addPorts(cards: readonly Card[]): Promise<void> {
  return ipBatch(
    SWITCH,
    cards.flatMap(({ port, bridge, mtu }) => [
      `tuntap add ${port} mode tap`,
      `link set ${port} mtu ${mtu} master ${bridge} up`,
    ]),
  );
}

/** To be run in the switch's network. The console is its standard output. */
export function qemuCommand(machine: VirtualMachine): Command {
  return [
    ...["qemu-system-x86_64", "-accel", "tcg", "-cpu", machine.cpu, "-m", `${machine.memoryMib}`],
    ...["-nodefaults", "-display", "none", "-serial", "stdio"],
    ...["-kernel", machine.kernel, "-initrd", machine.initramfs],
    ...["-append", `console=ttyS0 quiet mitigations=off ${machine.commandLine}`],
    ...machine.cards.flatMap(({ port, mac }) => [
      ...["-netdev", `tap,id=${port},ifname=${port},script=no,downscript=no`],
      ...["-device", `virtio-net-pci,netdev=${port},mac=${mac},romfile=`],
    ]),
  ];
}

/** A locally administered address for one card of the host with that number. */
export function macAddress(host: number, card: number): string {
  return `52:54:00:00:${[card, host].map((byte) => byte.toString(16).padStart(2, "0")).join(":")}`;
}

/** The command as one line for a machine's shell. */
export function shellLine(command: Command): string {
  return command.map((word) => `'${word.replaceAll("'", `'\\''`)}'`).join(" ");
}
