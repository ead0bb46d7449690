/**
 * An ordinary multicast program, for a pod's network. It leaves the hop limit at its default of 1.
 *   listen GROUP PORT [SOURCE]       prints the text of each datagram
 *   send GROUP PORT SIZE TEXT…       sends each text, padded to SIZE
 */
import { createSocket } from "node:dgram";
import { setTimeout as sleep } from "node:timers/promises";

const [mode, group, port, ...rest] = process.argv.slice(2);
const socket = createSocket({ type: group.includes(":") ? "udp6" : "udp4", reuseAddr: true });

if (mode === "listen") {
  socket.on("message", (payload) => console.log(payload.toString().trimEnd()));
  socket.bind(Number(port), group, () => {
    if (rest[0]) socket.addSourceSpecificMembership(rest[0], group);
    else socket.addMembership(group);
    console.error("joined");
  });
} else {
  const [size, ...texts] = rest;
  for (const text of texts) {
    await new Promise((resolve) => socket.send(text.padEnd(Number(size)), Number(port), group, resolve));
    await sleep(10);
  }
  socket.close();
}
