/**
 * The schemas state these limits, and other code relies on them. They are here so that it need not load the
 * schemas.
 */

/** The pods that a claim remembers as having lost it. */
export const MAX_PAST_PODS = 32;

/** The connections that follow a claim to another node. Each takes 80 characters of its status. */
export const MAX_HANDOVER_FLOWS = 8192;

export const MAX_TUNNELS_PER_LINK = 32;

/** The revoked enrolments that one link remembers. */
export const MAX_REVOKED = 512;
/** Over all the peers of a link. */
export const MAX_PEER_REVOKED = 2048;

export const MAX_PEERS_PER_LINK = 64;
/** In each list of ranges of one AeroPeer. */
export const MAX_PEER_PREFIXES = 128;
/** Over all the AeroPeers of a link. */
export const MAX_PEER_PREFIXES_PER_LINK = 512;
/** The clusters that one AeroPeer leads to: itself, and those beyond it. */
export const MAX_CLUSTERS = 64;
/** The most hubs that may lie between two clusters. */
export const MAX_HUBS = 4;
export const MAX_PEER_KEYS = 4;
export const MAX_DOCUMENT_LENGTH = 256 * 1024;
export const MAX_DOCUMENT_KEY_LENGTH = 160;
/** What one peer may send, its own documents and those that it passes on together. */
export const MAX_DOCUMENTS_PER_PEER = 4096;
export const MAX_DOCUMENT_BYTES_PER_PEER = 16 * 1024 * 1024;
