import assert from "node:assert/strict";
import { test } from "node:test";
import { judgeLink } from "../../../../operator/plan/link-health.ts";
import { aPod, aPrefix } from "../../../support/resources.ts";

const ready = aPod("p", "n1", { conditions: [{ type: "Ready", status: "True" }] });
const prefixes = [aPrefix("a", "10.0.0.0/8", { accepted: true })];
const judge = (relay, pools = prefixes) =>
  judgeLink(
    [
      { role: "server", replicas: 1, pods: [ready] },
      { role: "relay", replicas: 1, pods: [ready], ...relay },
    ],
    pools,
  );
const withContainer = (container) => ({ pods: [aPod("p", "n1", { containerStatuses: [container] })] });

test("a link is Ready when its members are and it has a prefix", () => {
  assert.equal(judge({}).ok, true);
  assert.equal(judge({}, []).reason, "NoPrefix");
  assert.equal(judge({ templateDigest: "newer" }).reason, "RollingOut");
});

for (const [relay, cause] of [
  [{ pods: [] }, /waiting for pods/],
  [
    {
      pods: [],
      deployment: {
        status: { conditions: [{ type: "ReplicaFailure", status: "True", message: "violates PodSecurity" }] },
      },
    },
    /violates PodSecurity/,
  ],
  [
    {
      pods: [
        aPod("p", undefined, {
          conditions: [{ type: "PodScheduled", status: "False", message: "no free ports" }],
        }),
      ],
    },
    /cannot be scheduled: no free ports/,
  ],
  [
    withContainer({ state: { waiting: { reason: "ErrImagePull", message: "not found" } } }),
    /on node n1 is in ErrImagePull: not found/,
  ],
  [
    withContainer({ lastState: { terminated: { exitCode: 137, reason: "OOMKilled" } } }),
    /code 137: OOMKilled/,
  ],
  [withContainer({ state: { running: {} } }), /is not ready yet/],
]) {
  test(`a Relay's trouble is named: ${cause.source}`, () => {
    const { reason, message } = judge(relay);
    assert.equal(reason, "RelaysNotReady");
    assert.match(message, cause);
  });
}

test("a link whose only prefix was refused says why", () => {
  const refused = {
    ...aPrefix("a", "10.0.0.0/8"),
    status: { conditions: [{ type: "Ready", status: "False", message: "overlaps b" }] },
  };
  assert.match(judge({}, [refused]).message, /"a": overlaps b/);
});
