package keys

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/execauth/execauth/internal/textfile"
)

const (
	maxJWKSSize = 1 << 20
	maxJWKSKeys = 1000 // bounds the work and the log lines that one document can cause
)

// parseJWKS returns the usable keys of a JWKS document, and why each of the
// others was skipped (RFC 7517, section 5). If algorithms is not empty, keys
// accept only those.
func parseJWKS(data []byte, algorithms []string) (usable []*Key, skipped []error, err error) {
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, nil, err
	}
	var doc struct {
		Keys []json.RawMessage `json:"keys"`
	}
	var syntax *json.SyntaxError
	switch err := json.Unmarshal(text, &doc); {
	case errors.As(err, &syntax):
		return nil, nil, fmt.Errorf(`not valid JSON at byte %d; a JWKS looks like {"keys": [...]}`, syntax.Offset)
	case err != nil, doc.Keys == nil:
		return nil, nil, errors.New(`no "keys" list; a JWKS looks like {"keys": [...]}`)
	case len(doc.Keys) > maxJWKSKeys:
		return nil, nil, fmt.Errorf("%d keys, and the limit is %d", len(doc.Keys), maxJWKSKeys)
	}

	for i, entry := range doc.Keys {
		var head jwkHead
		if err := json.Unmarshal(entry, &head); err != nil {
			skipped = append(skipped, fmt.Errorf("key %d: not a JWK object", i+1))
		} else if key, err := parseJWK(head, entry, algorithms); err != nil {
			skipped = append(skipped, fmt.Errorf("key %d (kid %.64q): %.200s", i+1, head.ID, err.Error()))
		} else {
			usable = append(usable, key)
		}
	}
	return usable, skipped, nil
}

// jwkHead is the members of a JWK that say what it is for.
type jwkHead struct {
	ID         string   `json:"kid"`
	Algorithm  string   `json:"alg"`
	Use        string   `json:"use"`
	Operations []string `json:"key_ops"`
}

// verifies reports whether the key may verify tokens. Publishers invent their own
// uses, such as SPIFFE's "jwt-svid", so only the uses that rule tokens out count.
func (h jwkHead) verifies() bool {
	use := strings.ToLower(h.Use)
	if strings.HasPrefix(use, "enc") || use == "x509-svid" {
		return false
	}
	// Some exporters leave the private key's "sign" on its public half.
	return len(h.Operations) == 0 || slices.Contains(h.Operations, "verify") || slices.Contains(h.Operations, "sign")
}

func parseJWK(head jwkHead, entry []byte, algorithms []string) (*Key, error) {
	if !head.verifies() {
		return nil, errors.New("not meant for verifying signatures")
	}
	var members jwkMembers
	if err := json.Unmarshal(entry, &members); err != nil {
		return nil, err
	}
	public, err := members.publicKey()
	if err != nil {
		return nil, err
	}
	key, err := asymmetric(public, nil)
	if err != nil {
		return nil, err
	}
	if head.ID != "" {
		key.ids = []string{head.ID}
		key = build(*key)
	}

	switch {
	case head.Algorithm != "" && len(algorithms) > 0 && !slices.Contains(algorithms, head.Algorithm):
		return nil, fmt.Errorf("is for %.16q, and only %q are accepted", head.Algorithm, algorithms)
	case head.Algorithm != "":
		return key.WithAlgorithms(head.Algorithm)
	case len(algorithms) > 0:
		return key.WithAlgorithms(algorithms...)
	}
	return key, nil
}
