/** A final no, whose message is for the user. Any other error means that there is no verdict yet. */
export class Refusal extends Error {
  override readonly name = "Refusal";
}
