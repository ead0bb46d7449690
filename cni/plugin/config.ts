/**
 * These functions decode and check the network configuration, which the container runtime writes to standard input.
 */
import { validate } from "../generated/validate-config.js";
import type { Config } from "./config-schema.ts";
import { CniError, CODE } from "./errors.ts";

export const SUPPORTED_VERSIONS: readonly string[] = ["0.4.0", "1.0.0", "1.1.0"];
export const LATEST_VERSION = "1.1.0";
export const MAX_CONFIG_BYTES = 1 << 20;

export function decodeJson(bytes: Buffer): unknown {
  if (bytes.length > MAX_CONFIG_BYTES) {
    throw new CniError(CODE.invalidConfig, `the configuration is larger than ${MAX_CONFIG_BYTES} bytes`);
  }
  try {
    return JSON.parse(bytes.toString().replace(/^\uFEFF/, ""));
  } catch (error) {
    throw new CniError(CODE.undecodable, `the configuration is not JSON: ${(error as Error).message}`);
  }
}

/** The version that a document asks for, whatever else is wrong with it. */
export function versionOf(document: unknown): string | undefined {
  const version = (document as { cniVersion?: unknown } | null | undefined)?.cniVersion;
  return typeof version === "string" ? version : undefined;
}

export function parseConfig(document: unknown): Config {
  // The version comes first: a configuration of another version may rightly have another shape.
  const version = versionOf(document);
  if (version !== undefined && !SUPPORTED_VERSIONS.includes(version)) {
    const message = `CNI version ${JSON.stringify(version)} is not one of ${SUPPORTED_VERSIONS.join(", ")}`;
    throw new CniError(CODE.incompatibleVersion, message);
  }
  if (validate(document)) return document;
  const [problem] = validate.errors ?? [];
  const field = problem?.instancePath.slice(1).replaceAll("/", ".").replaceAll("~1", "/");
  throw new CniError(
    CODE.invalidConfig,
    `${field ? `${field} in ` : ""}the configuration ${problem?.message}`,
  );
}
