package seal

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
)

// maxEnvelopeSize has room for the largest token that a validator accepts.
const maxEnvelopeSize = 48 << 10

// contents is an envelope's plaintext. Later releases must go on reading it.
type contents struct {
	Token       string `json:"token"`
	DagID       string `json:"dag_id,omitempty"`
	RunID       string `json:"run_id,omitempty"`
	Bundle      string `json:"bundle,omitempty"`
	Callback    bool   `json:"callback,omitempty"`
	Started     int64  `json:"started"`
	Certificate string `json:"x5t#S256,omitempty"`
}

// An opened envelope never changes.
type opened struct {
	task            Task
	envelope, token *string // where fmt does not look
	keyID           string
	isAmended       bool // The task is no longer as the envelope has it.
}

// isEnvelope tells a JWE, which has five parts, from a token, which has three (RFC 7516, section 9).
func isEnvelope(credential string) bool { return strings.Count(credential, ".") == 4 }

func (ring *keyring) seal(task Task, token string) (string, error) {
	k := ring.keys[0]
	encrypter, err := jose.NewEncrypter(jose.A256GCM, jose.Recipient{Algorithm: jose.DIRECT, Key: k.material(), KeyID: k.id}, nil)
	if err != nil {
		return "", err
	}
	plaintext, _ := json.Marshal(contents{ // Strings and numbers always marshal.
		Token: token, DagID: task.DagID, RunID: task.RunID, Bundle: task.Bundle, Callback: task.Callback,
		Started: task.Started.Unix(), Certificate: task.Certificate,
	})
	sealed, err := encrypter.Encrypt(plaintext)
	if err != nil {
		return "", err
	}
	envelope, err := sealed.CompactSerialize()
	if len(envelope) > maxEnvelopeSize {
		return "", fmt.Errorf("the envelope would be %d bytes, and the limit is %d", len(envelope), maxEnvelopeSize)
	}
	return envelope, err
}

var (
	errMalformed = errors.New("seal: it is not a whole envelope")
	errChanged   = errors.New("seal: the envelope has been changed")
)

// open passes on no error of a parser, since one could quote its input.
func (ring *keyring) open(envelope string) (*opened, error) {
	if e := ring.seen.get(envelope); e != nil {
		return e, nil
	}
	if !isCanonical(envelope) {
		return nil, errMalformed
	}
	sealed, err := jose.ParseEncryptedCompact(envelope, []jose.KeyAlgorithm{jose.DIRECT}, []jose.ContentEncryption{jose.A256GCM})
	if err != nil {
		return nil, errMalformed
	}
	i := slices.IndexFunc(ring.keys, func(k key) bool { return k.id == sealed.Header.KeyID })
	if i < 0 {
		return nil, errors.New("seal: none of the keys here sealed the envelope; it is foreign, or has been withdrawn")
	}
	plaintext, err := sealed.Decrypt(ring.keys[i].material())
	if err != nil {
		return nil, errChanged
	}
	var c contents
	if json.Unmarshal(plaintext, &c) != nil || c.Token == "" {
		return nil, errMalformed
	}

	own := strings.Clone(envelope) // It may be part of a much longer string.
	e := &opened{
		task:     Task{DagID: c.DagID, RunID: c.RunID, Bundle: c.Bundle, Callback: c.Callback, Started: time.Unix(c.Started, 0), Certificate: c.Certificate},
		envelope: &own, token: &c.Token, keyID: ring.keys[i].id,
	}
	ring.seen.add(e)
	return e, nil
}

// isCanonical allows an envelope one spelling. go-jose would also take spare bits, line
// breaks, an encrypted key that "dir" has no use for, and bytes moved from the tag to the ciphertext.
func isCanonical(envelope string) bool {
	if len(envelope) > maxEnvelopeSize || !isEnvelope(envelope) || strings.ContainsAny(envelope, "\r\n") {
		return false
	}
	const ivSize, tagSize = 12, 16
	var sizes []int
	for part := range strings.SplitSeq(envelope, ".") {
		decoded, err := base64.RawURLEncoding.Strict().DecodeString(part)
		if err != nil {
			return false
		}
		sizes = append(sizes, len(decoded))
	}
	return sizes[1] == 0 && sizes[2] == ivSize && sizes[4] == tagSize
}
