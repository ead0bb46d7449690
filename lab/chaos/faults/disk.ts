/** A node's stored state is damaged. */

import { waitFor } from "../../../process/wait.ts";
import { attempt } from "../../support/run.ts";
import { NODES, STATE_DIR } from "../testbed/placement.ts";
import { PATIENCE } from "../testbed/testbed.ts";
import type { Fault } from "./fault.ts";
import { awaitRestart } from "./processes.ts";

const FILLER = `${STATE_DIR}/filler`;

export const DISK_FAULTS: readonly Fault[] = [
  {
    name: "state-cut-short",
    async inject({ testbed, random }) {
      const { components, lab } = testbed;
      await components.stopAgent(NODES.c);
      const cut = `truncate --size=${random.below(100)} ${STATE_DIR}/holders/*.json`;
      await lab.host(NODES.c).run(["sh", "-ec", cut]);
      await components.place();
      return ["every holder's file"];
    },
  },
  {
    name: "disk-full",
    async inject({ testbed }) {
      const node = testbed.lab.host(NODES.c);
      const fill = (): Promise<unknown> =>
        attempt(
          node.enter([
            "dd",
            "if=/dev/zero",
            `of=${FILLER}`,
            "bs=4k",
            "count=1024",
            "oflag=append",
            "conv=notrunc",
          ]),
        );
      try {
        await fill();
        const agents = await testbed.components.pods(["agent"], NODES.c);
        await testbed.components.kill(agents);
        await awaitRestart(testbed, agents);
        // The new agent never turns ready, so only its answers show that it has started.
        await waitFor(
          "a new pod to be told of the full disk",
          async () => {
            // The agent frees what it no longer needs.
            await fill();
            await using trial = await testbed.tryAttach();
            if (/cannot write the state file .*no space left/.test(trial.answer.msg ?? "")) return true;
            throw new Error(JSON.stringify(trial.answer));
          },
          PATIENCE,
        );
      } finally {
        await node.run(["rm", FILLER]);
      }
      await testbed.settle();
      await testbed.timeAttach();
      return ["the agent restarts on it", "ADD names the cause, and works once there is room"];
    },
  },
];
