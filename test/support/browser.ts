import { chromium } from 'playwright-core';
import { findBrowser } from '../../scripts/setup/tools.mjs';

export const launchBrowser = (args = []) =>
  chromium.launch({
    executablePath: findBrowser(),
    args: [
      '--disable-gpu',
      '--disable-quic',
      '--disable-background-networking',
      '--disable-component-update',
      ...args,
    ],
  });
