import { describeWait } from './wait-cases.js';

describeWait('single');
