/** Resources and files hold an Ed25519 public key as this prefix, followed by its 32 bytes in base64. */
export const TEXT_PREFIX = "ed25519:";
export const PUBLIC_KEY_PATTERN = `^${TEXT_PREFIX}[A-Za-z0-9+/]{42}[AEIMQUYcgkosw048]=$`;
