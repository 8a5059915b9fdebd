// Package stored tests that what users stored with a release still opens whole.
//
// The code of commit 4c3a402 wrote or read each file in testdata/v1, with its
// clock at noon UTC on 1 December 2026. Never change one to make a test pass.
package stored
