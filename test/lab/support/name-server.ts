import { writeFileSync } from "node:fs";
import { start } from "../../../lab/support/run.ts";
import { lab } from "./index.ts";

/** Serves these lines of a zone from h1 until the test ends, and has `asker` search lab.test there. */
export async function serveRecords(t, records, asker) {
  const h1 = lab.host("h1");
  const zone = h1.path("root.zone");
  writeFileSync(zone, `$TTL 5\n. IN SOA ns. root. 1 60 60 60 5\n. IN NS ns.\n${records}`);
  const config = h1.path("nsd.conf");
  const files = ["pidfile", "zonelistfile", "xfrdfile"].map((key) => ` ${key}: "/run/nsd.${key}"`);
  const server = [
    "server:",
    ` ip-address: ${lab.address("h1")}`,
    ' username: ""',
    ' xfrdir: "/run"',
    ...files,
  ];
  writeFileSync(
    config,
    [
      ...server,
      "remote-control:",
      " control-enable: no",
      "zone:",
      ' name: "."',
      ` zonefile: "${zone}"`,
      "",
    ].join("\n"),
  );
  t.after(start(h1.enter(["nsd", "-d", "-c", config])).stop);
  const resolver = (input) => asker.run(["tee", "/etc/resolv.conf"], { input });
  await resolver(`nameserver ${lab.address("h1")}\nsearch lab.test\n`);
  t.after(() => resolver(""));
}
