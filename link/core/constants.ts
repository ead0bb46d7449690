/** Constants that more than one part uses. Sections are those of draft-templin-aerolink-55. */
export const FORWARD_TIME_MS = 30_000; // §3.8
export const ACCEPT_TIME_MS = 40_000; // §3.8
export const MAX_RETRY = 3; // §3.8
export const NONCE_BYTES = 6; // RFC 3971 §5.3.2

export const MAX_LINK_MTU = 9180; // Ours.
