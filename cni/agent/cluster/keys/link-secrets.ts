import type { AeroClient, AeroLink } from "../../../../api/kinds.ts";
import type { Keyring } from "../../../../link/trust/keyring.ts";
import type { PrivateKey } from "../../../../link/trust/keys.ts";
import { Recipient } from "../../../../link/trust/secret-delivery.ts";
import type { Logger } from "../../../../process/log.ts";

interface Delivery {
  readonly secretKey: string;
  /** The last one that decryption was started for. */
  jwe?: string;
  secret?: Buffer;
}

/**
 * LinkSecrets decrypts the secrets of the links' encapsulations, which the operator writes into this node's
 * AeroClients.
 */
export class LinkSecrets {
  readonly #log: Logger;
  readonly #recipients = new WeakMap<PrivateKey, Recipient>();
  readonly #deliveries = new WeakMap<Keyring, Delivery>();
  readonly #handlers: (() => void)[] = [];

  constructor(log: Logger) {
    this.#log = log;
  }

  onChange(handler: () => void): void {
    this.#handlers.push(handler);
  }

  /** Nothing unless the link needs a secret and the node has its key. */
  recipient(link: AeroLink, keyring: Keyring | undefined): Recipient | undefined {
    const key = link.spec.encapsulation.secretKey ? keyring?.own?.current : undefined;
    if (key && !this.#recipients.has(key)) this.#recipients.set(key, new Recipient(key));
    return key && this.#recipients.get(key);
  }

  /**
   * Nothing until it has been decrypted, which `onChange` announces. After the node has changed its key, the
   * secret stays in use until the operator has encrypted it for the new one.
   */
  read(
    link: AeroLink,
    { spec: { encryptedSecret } }: AeroClient,
    keyring: Keyring | undefined,
  ): Buffer | undefined {
    if (!keyring) return undefined;
    const { secretKey } = link.spec.encapsulation;
    if (!secretKey || encryptedSecret?.secretKey !== secretKey) return void this.#deliveries.delete(keyring);
    const known = this.#deliveries.get(keyring);
    const delivery = known?.secretKey === secretKey ? known : { secretKey };
    this.#deliveries.set(keyring, delivery);
    const recipient = this.recipient(link, keyring);
    if (recipient?.publicKey === encryptedSecret.recipient && delivery.jwe !== encryptedSecret.jwe)
      void this.#decrypt(link.metadata.name, delivery, recipient, encryptedSecret.jwe);
    return delivery.secret;
  }

  async #decrypt(link: string, delivery: Delivery, recipient: Recipient, jwe: string): Promise<void> {
    delivery.jwe = jwe;
    const secret = await recipient
      .decrypt(jwe)
      .catch(
        (err: unknown) => void this.#log.warn({ err, link }, "cannot decrypt the encapsulation's secret"),
      );
    if (delivery.jwe !== jwe) return;
    delivery.secret = secret;
    for (const handler of this.#handlers) handler();
  }
}
