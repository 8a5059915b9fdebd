// Package release tests what .ci/release writes, as an operator would use it:
// the archives, and the files for Docker, Compose, systemd, Kubernetes and Helm within them.
//
// The tests need the build tag "release". They build an archive for this machine,
// unless EXECAUTH_RELEASE is the absolute path of a folder that .ci/release has filled.
package release
