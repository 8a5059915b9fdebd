//go:build unix

package rig

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/execauth/execauth/internal/testdata/testkit"
)

// An Authority is a private certificate authority for one test.
type Authority struct {
	// File holds the authority's own certificate, as PEM.
	File string

	tb   testing.TB
	cert *x509.Certificate
	key  *ecdsa.PrivateKey
}

// A Certificate is a pair of PEM files.
type Certificate struct{ CertFile, KeyFile string }

// NewAuthority returns an authority that nothing trusts yet.
func NewAuthority(tb testing.TB) *Authority {
	tb.Helper()
	ca := &Authority{tb: tb, key: newKey(), cert: template("test authority")}
	ca.cert.IsCA, ca.cert.KeyUsage = true, x509.KeyUsageCertSign
	ca.cert, ca.File = ca.sign(ca.cert, ca.key)
	return ca
}

// Issue returns a certificate that serves a client, or a server on loopback.
func (ca *Authority) Issue(name string) Certificate {
	ca.tb.Helper()
	key, cert := newKey(), template(name)
	cert.DNSNames, cert.IPAddresses = []string{"localhost"}, []net.IP{net.IPv4(127, 0, 0, 1)}
	cert.KeyUsage, cert.ExtKeyUsage = x509.KeyUsageDigitalSignature, []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth}
	_, file := ca.sign(cert, key)
	return Certificate{file, WriteFile(ca.tb, "key.pem", testkit.PEM(key))}
}

// Client returns a client that trusts only this authority, and presents the given certificates when asked.
func (ca *Authority) Client(present ...Certificate) *http.Client {
	cfg := &tls.Config{RootCAs: x509.NewCertPool()}
	cfg.RootCAs.AddCert(ca.cert)
	for _, c := range present {
		cfg.Certificates = append(cfg.Certificates, testkit.Must(tls.LoadX509KeyPair(c.CertFile, c.KeyFile)))
	}
	client := newClient()
	client.Transport = &http.Transport{TLSClientConfig: cfg}
	ca.tb.Cleanup(client.CloseIdleConnections)
	return client
}

func (ca *Authority) sign(cert *x509.Certificate, key *ecdsa.PrivateKey) (signed *x509.Certificate, file string) {
	der := testkit.Must(x509.CreateCertificate(rand.Reader, cert, ca.cert, key.Public(), ca.key))
	return testkit.Must(x509.ParseCertificate(der)), WriteFile(ca.tb, "cert.pem", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
}

func newKey() *ecdsa.PrivateKey { return testkit.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)) }

func template(name string) *x509.Certificate {
	now := time.Now()
	return &x509.Certificate{Subject: pkix.Name{CommonName: name}, NotBefore: now.Add(-time.Hour), NotAfter: now.Add(24 * time.Hour), BasicConstraintsValid: true}
}
