import assert from "node:assert/strict";
import { once } from "node:events";
import { connect } from "node:net";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { listeningPort } from "../../../lab/machine/proc.ts";
import { start } from "../../../lab/support/run.ts";
import { waitFor } from "../../../process/wait.ts";

const greeter = (name) => ["socat", "-U", "TCP4-LISTEN:0,fork,bind=127.0.0.1", `EXEC:echo ${name}`];

test("listeners that start together are each found at their own port, and one that is not running at none", async (t) => {
  const names = ["c1", "c10", "c2"];
  for (const job of names.map((name) => start(greeter(name)))) t.after(() => job.stop());

  for (const name of names) {
    const port = await waitFor(`the port of ${name}`, () => listeningPort(greeter(name)));
    const socket = connect(port, "127.0.0.1");
    await once(socket, "connect");
    assert.equal(await text(socket), `${name}\n`);
  }
  assert.equal(await listeningPort(greeter("c3")), undefined);
});
