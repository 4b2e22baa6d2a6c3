export const UNKNOWN = '–';

const whole = new Intl.NumberFormat('en');
const compact = new Intl.NumberFormat('en', { notation: 'compact', maximumSignificantDigits: 3 });
const short = new Intl.NumberFormat('en', { maximumSignificantDigits: 3 });
const rough = new Intl.NumberFormat('en', { maximumSignificantDigits: 2 });

const orUnknown = (format) => (value) =>
  value === null || !Number.isFinite(value) ? UNKNOWN : format(value);

export const count = orUnknown((value) => whole.format(value));
export const amount = orUnknown((value) => compact.format(value));
export const rate = orUnknown((value) =>
  value < 0.1 ? '< 0.1' : value < 100 ? rough.format(value) : amount(value),
);
export const percent = orUnknown((share) => `${short.format(Math.floor(share * 1000) / 10)}%`);

export const bytes = orUnknown((value) => {
  const power = Math.min(Math.floor(Math.log2(Math.max(value, 1)) / 10), 4);
  return `${short.format(value / 1024 ** power)} ${['B', 'KB', 'MB', 'GB', 'TB'][power]}`;
});

export const seconds = orUnknown((value) =>
  value >= 1 ? `${rough.format(value)} s` : `${rough.format(value * 1000)} ms`,
);

export function span(ms) {
  const units = [
    [86_400_000, 'd'],
    [3_600_000, 'h'],
    [60_000, 'min'],
  ];
  const [size, name] = units.find(([unit]) => ms >= 2 * unit) ?? [1000, 's'];
  return `${Math.max(Math.floor(ms / size), 0)} ${name}`;
}

export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? '' : 's'}`;
