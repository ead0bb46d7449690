/** Codes below 100 are those of the CNI specification 1.1.0, section 5. */
export const CODE = {
  incompatibleVersion: 1,
  unsupportedField: 2,
  unknownContainer: 3,
  invalidEnvironment: 4,
  ioFailure: 5,
  undecodable: 6,
  invalidConfig: 7,
  tryLater: 11,
  notAvailable: 50,
  refused: 100,
  internal: 101,
} as const;

export class CniError extends Error {
  readonly code: number;

  constructor(code: number, message: string) {
    super(message);
    this.code = code;
  }
}
