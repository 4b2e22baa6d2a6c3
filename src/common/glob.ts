/** Text that stands for itself in a pattern of SCAN. */
export const escapeGlob = (text: string): string => text.replace(/[*?[\]\\]/g, '\\$&');
