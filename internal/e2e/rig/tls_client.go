//go:build unix

package rig

import (
	"crypto/x509"
	"net/url"

	"github.com/execauth/execauth/internal/testdata/testkit"
)

// IssueClient returns a client's certificate whose only alternative name is uri, as SPIFFE has it.
func (ca *Authority) IssueClient(uri string) Certificate {
	ca.tb.Helper()
	key, cert := newKey(), template("client")
	cert.URIs = []*url.URL{testkit.Must(url.Parse(uri))}
	cert.KeyUsage, cert.ExtKeyUsage = x509.KeyUsageDigitalSignature, []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}
	_, file := ca.sign(cert, key)
	return Certificate{file, WriteFile(ca.tb, "key.pem", testkit.PEM(key))}
}
