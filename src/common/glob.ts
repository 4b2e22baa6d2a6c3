/** Escapes text so that it matches literally in a SCAN pattern. */
export const escapeGlob = (text: string): string => text.replace(/[*?[\]\\]/g, '\\$&');
