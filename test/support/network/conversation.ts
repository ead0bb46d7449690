/** Connections between network namespaces whose two ends a test can speak from, one message at a time. */
import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { eventually } from "../eventually.ts";

let lastPort = 7000;
export const nextPort = (): number => ++lastPort;
export const bracketed = (address) => (address.includes(":") ? `[${address}]` : address);

/** `place` is a test's own namespace, or a pod or host of the lab. */
function inside(place, ...command): [string, string[]] {
  const [program, ...args] = place.inNetwork?.(command) ?? ["nsenter", `--net=${place.path}`, ...command];
  return [program, args];
}

/** socat in a namespace, between one of its addresses and this process. */
export function speaker(t, place, address) {
  const command = inside(place, "timeout", "--foreground", "120", "socat", "-t60", "-", address);
  // In a process group of its own: in the lab, socat is a child of nsenter and would outlive it.
  const child = spawn(...command, { detached: true });
  t.after(() => child.exitCode === null && child.signalCode === null && process.kill(-child.pid));
  const end = { heard: "", errors: "", hasEnded: false, child, say: (text) => child.stdin.write(text) };
  child.stdin.on("error", () => {});
  child.stdout.on("data", (data) => (end.heard += data));
  child.stderr.on("data", (data) => (end.errors += data));
  child.on("close", () => (end.hasEnded = true));
  return end;
}

let messages = 0;

/** Resolves once `to` has heard a new message of `from`'s. */
export async function tell(from, to): Promise<void> {
  const message = `<${++messages}>`;
  from.say(message);
  await new Promise<void>((resolve, reject) => {
    const timer = setTimeout(
      () => reject(new Error(`${message} was lost: ${from.errors}${to.errors}`)),
      5000,
    );
    const check = () => {
      if (!to.heard.includes(message)) return;
      clearTimeout(timer);
      to.child.stdout.off("data", check);
      resolve();
    };
    to.child.stdout.on("data", check);
  });
}

/** `client` calls `address`, and `server` listens. Both have spoken when it resolves. */
export async function converse(t, { client, server, address, protocol = "TCP", port = nextPort(), ...more }) {
  const { calledPort = port, clientOptions = "", serverOptions = "" } = more;
  const family = address.includes(":") ? 6 : 4;
  const called = speaker(t, server, `${protocol}${family}-LISTEN:${port},reuseaddr${serverOptions}`);
  await eventually(() =>
    assert.notEqual(String(execFileSync(...inside(server, "ss", "-Hlntu", `sport = ${port}`))), ""),
  );
  const caller = speaker(
    t,
    client,
    `${protocol}${family}:${bracketed(address)}:${calledPort}${clientOptions}`,
  );
  const exchange = async (times = 1) => {
    for (let i = 0; i < times; i++) {
      await tell(caller, called);
      await tell(called, caller);
    }
  };
  await exchange();
  return { caller, called, exchange, port };
}
