// Package stored tests that what users stored with a release still opens whole.
// Never change a file in testdata to make a test pass.
//
// The code of commit 4c3a402 wrote or read each file in testdata/v1, with its
// clock at noon UTC on 1 December 2026.
//
// The gateway of commit d5cb5ee read the seal key and policy.yaml in testdata/v2, and wrote
// the envelope, the log and learnt.yaml. The token in the envelope lasts until the year 2100.
//
// The gateway of commit fa9cf46 read policy.yaml in testdata/v3. With the same seal key, it wrote
// a callback's envelope, the record of use and learnt.yaml.
package stored
