import assert from "node:assert/strict";
import { test } from "node:test";
import { RELEASE_ANNOTATION } from "../../../api/crd/crd.ts";
import { isNewer } from "../../../operator/crd-controller.ts";

const crd = (release, versions = ["v1alpha1"]) => ({
  metadata: { annotations: { [RELEASE_ANNOTATION]: release } },
  spec: { versions: versions.map((name) => ({ name })) },
});

test("a CRD is newer if a later release wrote it, or it has a version that we do not know", () => {
  for (const newer of [crd("0.10.0"), crd("1.0.0-rc.1"), crd("0.9.0", ["v1alpha1", "v1"])])
    assert.ok(isNewer(newer, "0.9.0"));
  for (const release of ["0.9.0", "0.8.11", "nonsense", undefined])
    assert.ok(!isNewer(crd(release), "0.9.0"));
});
