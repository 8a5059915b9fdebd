package config

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/execauth/execauth/internal/textfile"
	"github.com/execauth/execauth/tiToken/keys"
)

// guess as jwt_algorithm leaves the choice to the key.
const guess = "GUESS"

var knownAlgorithms = []string{
	"HS256", "HS384", "HS512", "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA",
}

func isHMAC(algorithm string) bool { return strings.HasPrefix(algorithm, "HS") }

// readKeys decides what signs and what is trusted. As in Airflow, the private key
// signs, else the secret; and the JWKS is trusted, else the key that signs.
// It returns what is needed to read the private key again.
func (l *loader) readKeys(ctx context.Context, s *Settings) keys.FileConfig {
	path, location, id, named := l.read(privateKeyPath), l.read(jwksURL), l.read(keyID), l.read(algorithm)
	algorithms := l.algorithms(named)
	s.Algorithms = algorithms
	hasPath, hasJWKS := path.text != "" || path.broken, location.text != "" || location.broken

	var key *keys.Key
	if hasPath {
		switch key = l.privateKey(path); {
		case key == nil:
		case strings.HasPrefix(key.Algorithm(), "ES"):
			if !hasJWKS || id.text == "" || algorithms == nil {
				l.warn(path, fmt.Sprintf("is an ECDSA key, which works here, but in Airflow only with %s = %s, a %s and a %s",
					algorithm.key, key.Algorithm(), keyID.key, jwksURL.key))
			}
		case !hasJWKS:
			l.warnIfAirflowRefuses(key, id, named, algorithms)
		}
	} else if v := l.readSecret(ctx); hasJWKS {
		key = l.secretBesideJWKS(v, algorithms)
	} else {
		key, s.Random = l.onlySecret(v)
	}

	if key != nil && algorithms != nil {
		var err error
		if key, err = key.WithAlgorithms(algorithms...); err != nil {
			l.fail(named, err)
		}
	}
	if key != nil {
		key = key.WithID(id.text)
		s.Execution.Key, s.REST.Key = key, key
	}
	if hasPath {
		s.PrivateKey = key
	}
	if s.JWKS = l.followJWKS(location, named, algorithms); s.JWKS != nil {
		s.Execution.Trust, s.REST.Trust = s.JWKS, s.JWKS
	}
	return keys.FileConfig{Path: path.text, ID: id.text, Algorithms: algorithms}
}

// followKeyFile puts a keys.File in the place of the private key.
func (l *loader) followKeyFile(s *Settings, cfg keys.FileConfig) {
	if info, err := os.Stat(cfg.Path); err == nil && !info.Mode().IsRegular() {
		return // A pipe gives its key only once.
	}
	cfg.KeepReplaced = max(s.Execution.Lifetime, s.Execution.WorkloadLifetime, s.REST.Lifetime, s.CLILifetime) + max(s.REST.Leeway, 0)
	cfg.Trust, cfg.Logger = s.Execution.Trust, l.opts.Logger
	file, err := keys.NewFile(cfg)
	if err != nil {
		l.faults = append(l.faults, fmt.Errorf("%s: %w", privateKeyPath, err))
		return
	}
	s.KeyFile, s.Execution.Key, s.REST.Key = file, file, file
}

// algorithms returns those that v names, or nil to leave the choice to each key.
func (l *loader) algorithms(v value) []string {
	names := l.list(v)
	if slices.Equal(names, []string{guess}) {
		return nil
	}
	if slices.ContainsFunc(names, func(name string) bool { return !slices.Contains(knownAlgorithms, name) }) {
		l.fail(v, fmt.Errorf("must be %s, or one or more of %s", guess, strings.Join(knownAlgorithms, ", ")))
		return nil
	}
	return names
}

// privateKey returns the key at path, or nil after a fault.
func (l *loader) privateKey(path value) *keys.Key {
	// The secret is not read: Airflow would not run its command either.
	if places := l.secretPlaces(); len(places) > 0 && places[0].raw != "" {
		l.setAside(value{setting: places[0].setting, source: places[0].source}, "since "+privateKeyPath.key+" is set")
	} else if l.edgeNeedsSecret() {
		l.warn(path, "does not serve Edge workers, which sign their own calls with "+secret.String()+"; Airflow's API server needs that too")
	}
	if path.broken {
		return nil
	}
	var key *keys.Key
	data, err := textfile.Read(path.text, textfile.MaxSize)
	if err == nil {
		key, err = keys.ParsePEM(data)
	}
	if err != nil {
		l.fail(path, err)
	}
	return key
}

// warnIfAirflowRefuses warns of two settings that Airflow applies to the private
// key when it signs, but not when it verifies.
func (l *loader) warnIfAirflowRefuses(key *keys.Key, id, named value, algorithms []string) {
	const warning = "works here, but makes Airflow refuse tokens signed with the private key, its own too; " +
		"remove it, or publish the key through "
	if id.text != "" && id.text != key.ID() {
		l.warn(id, warning+jwksURL.key)
	}
	if algorithms != nil && named.text != key.Algorithm() {
		l.warn(named, warning+jwksURL.key)
	}
}

// secretBesideJWKS returns the secret if there is one that can sign, and else nil.
func (l *loader) secretBesideJWKS(v value, algorithms []string) *keys.Key {
	if v.text == "" {
		l.record(v, "")
		return nil
	}
	if algorithms != nil && !slices.ContainsFunc(algorithms, isHMAC) {
		l.setAside(v, "since it does not suit "+algorithm.key+"; tokens can only be verified")
		return nil
	}
	l.warn(v, "tokens signed with it will not validate, since only "+jwksURL.key+" is trusted; sign with "+privateKeyPath.key)
	return l.secretKey(v)
}

// onlySecret returns the secret where there is no other key, or nil after a fault.
func (l *loader) onlySecret(v value) (key *keys.Key, random bool) {
	if v.text != "" {
		return l.secretKey(v), false
	}
	switch places := l.secretPlaces(); {
	case v.broken:
	case len(places) > 1:
		l.fail(v, fmt.Errorf("is empty, and still wins over %s (%s); remove it", places[1].setting, places[1].source))
	case len(places) == 1:
		l.fail(v, errors.New("is empty; give it the secret that Airflow has"))
	default:
		return l.withoutKey(v)
	}
	return nil, false
}

// withoutKey returns a random secret if that is allowed, and else says what is missing.
func (l *loader) withoutKey(v value) (key *keys.Key, random bool) {
	misplaced := slices.DeleteFunc(l.strays(), func(s stray) bool { return !s.isKey })
	if l.opts.RandomSecret && len(misplaced) == 0 {
		material := make([]byte, 64) // as long as HS512 asks
		rand.Read(material)
		v.source, v.text = "random", string(material)
		l.warn(v, "no key is configured, so tokens work only in this process and until it ends; set "+secret.variable())
		return l.secretKey(v), true
	}
	if !l.fileBroken { // Otherwise the key may well be in the part that was not read.
		l.faults = append(l.faults, fmt.Errorf("no key is configured; set %s (%s), %s or %s",
			secret, secret.variable(), privateKeyPath.key, jwksURL.key))
	}
	for _, stray := range misplaced {
		l.faults = append(l.faults, errors.New(stray.message))
	}
	return nil, false
}

func (l *loader) secretKey(v value) *keys.Key {
	l.record(v, "(hidden)")
	key, err := keys.Secret([]byte(v.text))
	if err != nil {
		l.fail(v, err)
	}
	return key
}

// followJWKS returns the set at location, or nil if there is none or after a fault.
func (l *loader) followJWKS(location, named value, algorithms []string) *keys.JWKS {
	if location.text == "" {
		return nil
	}
	if algorithms != nil && !slices.ContainsFunc(algorithms, func(name string) bool { return !isHMAC(name) }) {
		l.fail(named, errors.New("suits only a secret, so no key of "+jwksURL.key+" could verify a token"))
	}
	jwks, err := keys.NewJWKS(keys.JWKSConfig{
		Location: location.text, Client: l.opts.HTTPClient, Algorithms: algorithms, Logger: l.opts.Logger,
	})
	if err != nil {
		l.fail(location, err)
	}
	return jwks
}
