/** Marks a test that `npm test` has no time for. Any run that names a tier, a path or `all` includes it. */
export const SKIP_SLOW_VARIABLE = "AEROLINK_SKIP_SLOW_TESTS";
export const SLOW_REASON = "`npm test -- all` runs it";

/** Options for `test`. No later test of the file may depend on a test that has them. */
export const SLOW = { skip: Boolean(process.env[SKIP_SLOW_VARIABLE]) && SLOW_REASON };
