/**
 * These functions decide the contents of our CNI configuration list. Service meshes and administrators add plugins
 * and keys to that file, so the agent restores only its own parts of it and keeps the rest.
 */
/** One entry of a CNI configuration list. */
export interface PluginConfig {
  readonly type: string;
  readonly [key: string]: unknown;
}

export interface ConfigList {
  readonly plugins: readonly PluginConfig[];
  readonly [key: string]: unknown;
}

export const PLUGIN = "aerolink";
export const NETWORK_NAME = "aerolink";
const PORTMAP = "portmap";
/** Lists the types that came from the chart, so that a later agent can tell them from others' entries. */
const CHART_PLUGINS_KEY = "aerolink.dev/chained-plugins";
/** With any of these, our plugin would refuse pods or take them somewhere else than the agent expects. */
const RESERVED_KEYS = ["link", "socket", "stateDir", "ipam"];
/** libcni refuses the whole list if one of these is not a boolean. */
const FLAGS = ["disableCheck", "disableGC", "loadOnlyInlinedPlugins"];

export function isPluginConfig(value: unknown): value is PluginConfig {
  return (
    typeof (value as Partial<PluginConfig> | null)?.type === "string" && (value as PluginConfig).type !== ""
  );
}

/** Unset unless the text is a JSON object. */
export function parseObject(text: string): Record<string, unknown> | undefined {
  try {
    const value: unknown = JSON.parse(text.replace(/^\uFEFF/, ""));
    return isObject(value) ? value : undefined;
  } catch {
    return undefined;
  }
}

/** The plugins of a list, or of a file that configures a single one. */
export function pluginsOf(config: Record<string, unknown> = {}): PluginConfig[] {
  const plugins = config.plugins ?? [config];
  return Array.isArray(plugins) ? plugins.filter(isPluginConfig) : [];
}

/** What the list should be, given what the file holds now. The caller adds the CNI versions. */
export function mergeList(present: Record<string, unknown>, chained: readonly PluginConfig[]): ConfigList {
  const entries = pluginsOf({ plugins: present.plugins ?? [] });
  const existing = (type: string): Record<string, unknown> => entries.find((it) => it.type === type) ?? {};
  const { capabilities } = existing(PORTMAP);
  const ours: PluginConfig[] = [
    { ...without(existing(PLUGIN), RESERVED_KEYS), type: PLUGIN, keepNodeReady: true },
    {
      ...existing(PORTMAP),
      type: PORTMAP,
      capabilities: { ...(isObject(capabilities) && capabilities), portMappings: true },
    },
    ...chained,
  ];
  const types = chained.map(({ type }) => type);
  const recorded = present[CHART_PLUGINS_KEY];
  const owned = ownedEntries(entries, Array.isArray(recorded) ? recorded : [], types);
  const inOrder = owned.length === ours.length && owned.every(({ type }, at) => type === ours[at]?.type);
  const plugins = inOrder
    ? entries.map((entry) => ours[owned.indexOf(entry)] ?? entry)
    : [...ours, ...entries.filter((entry) => !owned.includes(entry))];
  const badFlags = FLAGS.filter((key) => typeof present[key] !== "boolean");
  return {
    ...without(present, [CHART_PLUGINS_KEY, ...badFlags]),
    name: NETWORK_NAME,
    ...(types.length > 0 && { [CHART_PLUGINS_KEY]: types }),
    plugins: plugins.map(withoutBandwidthAnnotations),
  };
}

/** Whether the runtime passes pods' bandwidth annotations to this entry, and it acts on them. */
export function takesBandwidthAnnotations({ type, capabilities }: PluginConfig): boolean {
  return type === "bandwidth" && isObject(capabilities) && capabilities.bandwidth === true;
}

/** The agent applies the annotations itself. The plugin would fail each pod that has one, on finding our qdiscs. */
function withoutBandwidthAnnotations(entry: PluginConfig): PluginConfig {
  if (!takesBandwidthAnnotations(entry)) return entry;
  return { ...entry, capabilities: { ...(entry.capabilities as object), bandwidth: false } };
}

/** Every `aerolink` entry, and of each other type as many of the first as we wrote or now want. */
function ownedEntries(
  entries: readonly PluginConfig[],
  written: readonly unknown[],
  wanted: readonly string[],
): PluginConfig[] {
  const count = (types: readonly unknown[], type: string): number => types.filter((it) => it === type).length;
  const types = entries.map(({ type }) => type);
  return entries.filter(({ type }, at) => {
    const quota = Number(type === PORTMAP) + Math.max(count(written, type), count(wanted, type));
    return type === PLUGIN || count(types.slice(0, at), type) < quota;
  });
}

function without(object: Record<string, unknown>, keys: readonly string[]): Record<string, unknown> {
  return Object.fromEntries(Object.entries(object).filter(([key]) => !keys.includes(key)));
}

function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}
