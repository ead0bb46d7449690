import type { ApiObject, Draft, Kind } from "../../api/object.ts";
import { isStoredAs } from "../../api/object.ts";
import { type Condition, findCondition, unmet, type Verdict } from "../../kube/resources/conditions.ts";
import type { Context } from "./context.ts";

/**
 * Writes the status if it has changed. The write fails if the object has changed since it was read, so a stale
 * cache cannot undo a decision, such as a link's identity. `announced` has the conditions that get an Event
 * when their reason changes, each with the status that is the bad one.
 */
export async function writeStatus<T extends ApiObject & { status?: { conditions?: Condition[] } }>(
  { api, events }: Context,
  kind: Kind<T>,
  object: T,
  status: NonNullable<T["status"]>,
  announced: Readonly<Record<string, Condition["status"]>> = {},
): Promise<T> {
  if (isStoredAs(status, object.status)) return object;
  const { name, uid, resourceVersion } = object.metadata;
  const written = await api.apply(
    kind,
    { metadata: { name, uid, resourceVersion }, status } as Draft<T>,
    "status",
  );
  for (const { type, status: holds, reason, message } of status.conditions ?? []) {
    if (!announced[type] || findCondition(object, type)?.reason === reason) continue;
    const bad = holds === announced[type];
    if (bad || holds === "True")
      events.record(kind, object.metadata, { type: bad ? "Warning" : "Normal", reason, message });
  }
  return written;
}

export function missingLink(link: string): Verdict {
  return unmet("LinkNotFound", `AeroLink "${link}" does not exist`);
}
