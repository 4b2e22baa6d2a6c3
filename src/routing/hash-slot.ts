import { SLOTS } from '../topology/cluster-nodes.js';

const POLYNOMIAL = 0x1021;

const TABLE = Uint16Array.from({ length: 256 }, (_, byte) => {
  let crc = byte << 8;
  for (let bit = 0; bit < 8; bit++) crc = crc & 0x8000 ? (crc << 1) ^ POLYNOMIAL : crc << 1;
  return crc;
});

/** The slot of a shard key: its CRC-16/XMODEM, as the cluster specification defines it. */
export function hashSlot(buffer: Buffer, start: number, end: number): number {
  let crc = 0;
  for (let i = start; i < end; i++)
    crc = ((crc << 8) & 0xffff) ^ (TABLE[(crc >> 8) ^ (buffer[i] as number)] as number);
  return crc & (SLOTS - 1);
}
