/** A Refusal denies a request for good, with a message for the user. After any other error it may be tried again. */
export class Refusal extends Error {
  override readonly name = "Refusal";
}
