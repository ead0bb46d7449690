import assert from "node:assert/strict";
import { mkdtempSync, readdirSync, rmSync, statSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { Enrolment } from "../../../../cni/agent/cluster/keys/enrolment.ts";
import { KeyFolder } from "../../../../link/trust/key-folder.ts";
import { Keyring } from "../../../../link/trust/keyring.ts";

const LINK = { spec: { keys: { nodes: 0, overlapSeconds: 60 }, probeIntervalMs: 500 } };

for (const [what, damage] of Object.entries({
  "file is deleted": (file) => rmSync(file),
  "folder is deleted": (file) => rmSync(join(file, "../.."), { recursive: true }),
  "file is replaced by an empty one": (file) => {
    rmSync(file);
    writeFileSync(file, "", { mode: 0o644 });
  },
})) {
  test(`a node keeps its key over a restart though the key's ${what} while the agent runs`, (t) => {
    const root = mkdtempSync(join(tmpdir(), "keys-"));
    t.after(() => rmSync(root, { recursive: true }));
    const path = join(root, "default");
    const start = () => new Enrolment(new Keyring("n1"), new KeyFolder(path));
    const running = start();
    const { publicKey } = running.follow(0, LINK, { metadata: { uid: "1" }, spec: {} });
    const client = { metadata: { uid: "1" }, spec: { publicKey } };
    const file = join(path, readdirSync(path)[0]);

    damage(file);
    assert.equal(running.follow(1_000, LINK, client), undefined);
    assert.deepEqual(
      [path, file].map((it) => statSync(it).mode & 0o777),
      [0o700, 0o600],
    );
    const restarted = start();
    assert.equal(restarted.follow(0, LINK, client), undefined);
    assert.equal(restarted.keyring.own.current.publicKey.text, publicKey);
  });
}
