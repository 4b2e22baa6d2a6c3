export { until } from '../../src/dev/poll.js';
