package worker

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/execauth/execauth/tiToken/config"
)

const (
	connectTimeout = 5 * time.Second
	answerTimeout  = 20 * time.Second
	maxAnswerSize  = 8 << 20
)

// An Address is a URL with no user, password, query or final slash. It is safe to print.
type Address struct{ scheme, host, path string }

// ParseAddress reads an http or https URL. Its error does not repeat the text, which may hold a password.
func ParseAddress(text string) (Address, error) {
	u, err := url.Parse(strings.TrimSpace(text))
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" ||
		strings.Contains(u.Path+u.RawQuery+u.Fragment, "@") { // A badly escaped password ends up there.
		return Address{}, errors.New("it is not a URL such as http://host:8080")
	}
	return Address{u.Scheme, u.Host, strings.TrimRight(u.EscapedPath(), "/")}, nil
}

func (a Address) String() string { return a.scheme + "://" + a.host + a.path }

func (a Address) join(path string) Address {
	a.path += path
	return a
}

type answer struct {
	status int
	header http.Header
	body   string
}

var (
	errNoConnection = errors.New("it takes no connection from this host")
	errNoSuchHost   = errors.New("its name does not resolve on this host")
	errNotAdmitted  = errors.New("it wants a client certificate, and does not accept this worker")
)

// A caller has the worker's TLS settings.
type caller struct {
	bearer   string // made up; the doctor holds no token
	roots    *x509.CertPool
	identity tls.Certificate // empty if the worker has none
	reckless bool            // it checks no server's certificate, as a task need not
}

// newCaller trusts and presents what the Task SDK would. After an error, the caller has what could be loaded.
func newCaller(api config.TLS) (c caller, err error) {
	if api.ClientCert != "" || api.ClientKey != "" {
		if c.identity, err = tls.LoadX509KeyPair(api.ClientCert, api.ClientKey); err != nil {
			return c, errors.New("[api] client_ssl_cert and client_ssl_key do not name a certificate and its key that this user can read")
		}
	}
	c.roots = x509.NewCertPool()
	if api.CAFile == "" || api.UsePublicCerts {
		if c.roots, err = x509.SystemCertPool(); err != nil {
			return c, err
		}
	}
	for _, trusted := range []struct{ setting, file string }{{"ssl_ca_file", api.CAFile}, {"ssl_cert", api.Cert}} {
		if trusted.file == "" {
			continue
		}
		if data, err := os.ReadFile(trusted.file); err != nil || !c.roots.AppendCertsFromPEM(data) {
			return c, fmt.Errorf("[api] %s does not name a file of certificates that this user can read", trusted.setting)
		}
	}
	return c, nil
}

// get sends no credential. It uses no proxy and follows no redirect, so it calls no other address.
func (c caller) get(ctx context.Context, to Address) (answer, error) {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	var wantsCertificate atomic.Bool
	transport := &http.Transport{DialContext: dial, DisableKeepAlives: true, TLSClientConfig: &tls.Config{
		RootCAs: c.roots, InsecureSkipVerify: c.reckless, //nolint:gosec // See the field.
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			wantsCertificate.Store(true)
			return &c.identity, nil
		},
	}}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, to.String(), nil)
	if err != nil {
		return answer{}, err
	}
	if c.bearer != "" {
		request.Header.Set("Authorization", "Bearer "+c.bearer)
	}

	response, err := transport.RoundTrip(request)
	switch {
	case err == nil:
	case ctx.Err() != nil:
		return answer{}, fmt.Errorf("it did not answer within %s", answerTimeout)
	case wantsCertificate.Load(): // Under TLS 1.3, Airflow hangs up with no alert.
		return answer{}, errNotAdmitted
	default:
		return answer{}, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(http.MaxBytesReader(nil, response.Body, maxAnswerSize))
	if err != nil {
		return answer{}, fmt.Errorf("its answer is cut short or too long (%w)", err)
	}
	return answer{response.StatusCode, response.Header, string(body)}, nil
}

// dial tells a port that is closed, or behind a firewall, from other faults.
func dial(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := (&net.Dialer{Timeout: connectTimeout}).DialContext(ctx, network, address)
	if dns, ok := errors.AsType[*net.DNSError](err); ok {
		if dns.IsNotFound {
			return nil, errNoSuchHost
		}
		return nil, err
	}
	for _, closed := range []error{syscall.ECONNREFUSED, syscall.EHOSTUNREACH, syscall.ENETUNREACH, os.ErrPermission, os.ErrDeadlineExceeded, context.DeadlineExceeded} {
		if errors.Is(err, closed) {
			return nil, errNoConnection
		}
	}
	return conn, err
}
