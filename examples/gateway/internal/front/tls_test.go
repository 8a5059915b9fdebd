package front

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/middleware/audit"
)

// selfSigned returns the PEM files of a certificate for name.
func selfSigned(t *testing.T, name string, life time.Duration) (certFile, keyFile string) {
	public, private, _ := ed25519.GenerateKey(nil)
	template := &x509.Certificate{Subject: pkix.Name{CommonName: name}, DNSNames: []string{name}, NotBefore: time.Now(), NotAfter: time.Now().Add(life)}
	write := func(kind string, der []byte) string {
		file := filepath.Join(t.TempDir(), "file.pem")
		require.NoError(t, os.WriteFile(file, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
		return file
	}
	return write("CERTIFICATE", must(x509.CreateCertificate(rand.Reader, template, template, public, private))), write("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(private)))
}

// serveMutualTLS returns a function that makes one call on a new connection, as a worker whose certificate lasts an hour.
func serveMutualTLS(t *testing.T, version uint16, refused func(cause error)) (call func() (*tls.ConnectionState, error)) {
	gatewayCert, gatewayKey := selfSigned(t, "gateway", 24*time.Hour)
	workerCert, workerKey := selfSigned(t, "worker-1", time.Hour)
	f := Front{
		TLS: must(FollowTLS(gatewayCert, gatewayKey, workerCert)).Current, IdleTimeout: time.Minute, MaxConnections: 10,
		Refused: func(_, _ string, _ audit.Reason, cause error) { refused(cause) },
	}
	site, listener := f.Site("", "", http.NotFoundHandler(), slog.Default()), make(queueListener)
	go func() { _ = site.Serve(listener) }()
	t.Cleanup(func() { _ = site.server.Close() })

	settings := &tls.Config{
		ServerName: "gateway", RootCAs: x509.NewCertPool(), Certificates: []tls.Certificate{must(tls.LoadX509KeyPair(workerCert, workerKey))},
		MaxVersion: version, ClientSessionCache: tls.NewLRUClientSessionCache(1),
	}
	settings.RootCAs.AppendCertsFromPEM(must(os.ReadFile(gatewayCert)))
	return func() (*tls.ConnectionState, error) {
		near, far := net.Pipe()
		defer near.Close()
		listener <- far
		conn := tls.Client(near, settings)
		go func() { _, _ = io.WriteString(conn, "GET / HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n") }()
		_, err := io.ReadAll(conn)
		return new(conn.ConnectionState()), err
	}
}

func TestEveryConnectionProvesItsCertificateAfresh(t *testing.T) {
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		synctest.Test(t, func(t *testing.T) {
			call := serveMutualTLS(t, version, func(cause error) { t.Error(cause) })
			for range 2 {
				assert.False(t, must(call()).DidResume, tls.VersionName(version))
			}
		})
	}
}

func TestACertificateThatExpiresDuringATaskIsNamed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		causes := make(chan error, 1)
		call := serveMutualTLS(t, tls.VersionTLS13, func(cause error) { causes <- cause })
		must(call())
		time.Sleep(time.Hour + time.Second)
		_, err := call()
		require.Error(t, err)
		assert.Regexp(t, `^the certificate "worker-1" has expired, and a running task keeps .* is after 2000-01-01T01:00:00Z`, <-causes)
	})
}
