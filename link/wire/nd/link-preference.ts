/**
 * A Client with several underlays tells its neighbors which it prefers for each DSCP. The draft calls an
 * underlay a link, and numbers it with a link ID (draft-templin-aerolink-55 §3.4).
 */
export interface LinkPreference {
  readonly dscp: number;
  /** 0 deprecated, 1 low, 2 medium, 3 high. */
  readonly preference: number;
}

export interface LinkRegistration {
  readonly linkId: number;
  readonly preferences: readonly LinkPreference[];
}

export const MAX_PREFERENCES = 64;

/** What a Client with one underlay registers, and what a Server assumes if told nothing (§3.15.2). */
export const ONLY_LINK: LinkRegistration = { linkId: 0, preferences: [{ dscp: 0, preference: 3 }] };

export function parsePreferences(bytes: Buffer): LinkPreference[] {
  return Array.from(bytes, (byte) => ({ dscp: byte >> 2, preference: byte & 0b11 }));
}

export function buildPreferences(preferences: readonly LinkPreference[]): Buffer {
  return Buffer.from(preferences.map(({ dscp, preference }) => (dscp << 2) | preference));
}
