export const secret = Buffer.alloc(32, 7);

/** Every option but DTLS, which needs the addon. */
export const FORMATS = [
  { type: "ip-in-ip" },
  { type: "ip-in-ip", fragmentation: "inner" },
  { type: "ip-in-udp", udpChecksum: true },
  { type: "gre-in-udp", gre: { key: 1, sequence: true, checksum: true }, fragmentation: "header" },
  { type: "mpls-in-udp", mpls: { labels: [16, 17] } },
  { type: "gue", gue: { group: 1, security: "cookie", crc: "crc16" }, fragmentation: "header", secret },
  {
    type: "gue",
    gue: { security: "hmac", remoteChecksum: true, checksum: true, natChecksum: true, crc: "crc32" },
    secret,
  },
  { type: "seal", seal: { integrity: true }, secret },
  { type: "seal", seal: { protocolNumber: 254 } },
];

export const nameOf = ({ secret: _, ...format }) => JSON.stringify(format);
