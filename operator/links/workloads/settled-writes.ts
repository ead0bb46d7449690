import { type ApiObject, type Kind, keyOf, type Ref } from "../../../api/object.ts";

/** This skips a write if neither the draft nor the object has changed since the last one. */
export class SettledWrites {
  /** For each object, what we last asked for together with what came of it. */
  readonly #settled = new Map<string, string>();

  async unlessSettled(
    kind: Kind,
    draft: { metadata: Ref },
    present: ApiObject | undefined,
    write: () => Promise<ApiObject>,
  ): Promise<void> {
    const fingerprint = ({ metadata: { uid, generation, labels, ownerReferences } }: ApiObject): string =>
      JSON.stringify([draft, uid, generation, labels, ownerReferences]);
    const key = settledKey(kind, draft.metadata);
    if (present && this.#settled.get(key) === fingerprint(present)) return;
    this.#settled.set(key, fingerprint(await write()));
  }

  forget(kind: Kind, ref: Ref): void {
    this.#settled.delete(settledKey(kind, ref));
  }
}

function settledKey({ plural }: Kind, ref: Ref): string {
  return `${plural}/${keyOf(ref)}`;
}
