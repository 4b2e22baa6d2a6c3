import { defineConfig } from 'vitest/config';
import { WITH_SERVERS } from '../../vitest.config.js';

export default defineConfig({ test: { ...WITH_SERVERS, maxWorkers: 2, include: ['test/newer/*.newer.ts'] } });
