/** Computes Redis Cluster's hash slot from a byte range, without making a string. */

import { SLOTS } from '../../topology/cluster-nodes.js';

const POLYNOMIAL = 0x1021;

const TABLE = Uint16Array.from({ length: 256 }, (_, byte) => {
  let crc = byte << 8;
  for (let bit = 0; bit < 8; bit++) crc = crc & 0x8000 ? (crc << 1) ^ POLYNOMIAL : crc << 1;
  return crc;
});

/** The CRC table for the first byte of a pair, which lets `hashSlot` process two bytes in each step. */
const TABLE_OF_FIRST = TABLE.map((crc) => (crc << 8) ^ (TABLE[crc >> 8] as number));

/** Returns the hash slot of a shard key: its CRC-16/XMODEM, as the cluster specification defines it. */
export function hashSlot(buffer: Buffer, start: number, end: number): number {
  let crc = 0;
  let i = start;
  for (; i + 1 < end; i += 2) {
    const first = TABLE_OF_FIRST[(crc >> 8) ^ (buffer[i] as number)] as number;
    crc = first ^ (TABLE[(crc & 0xff) ^ (buffer[i + 1] as number)] as number);
  }
  if (i < end) crc = ((crc << 8) & 0xffff) ^ (TABLE[(crc >> 8) ^ (buffer[i] as number)] as number);
  return crc & (SLOTS - 1);
}
