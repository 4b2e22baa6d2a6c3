export { until } from '../../src/tools/dev/poll.js';
