package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/execauth/execauth/reissue/seal"
)

const maxSealKey = 1 << 20

// isEnvelope tells a JWE, which has five parts, from a token, which has three.
func isEnvelope(raw string) bool { return strings.Count(raw, ".") == 4 && !strings.Contains(raw, " ") }

// openEnvelope says whose envelope raw is, and returns the token inside, which must not be shown.
func (t *tool) openEnvelope(raw string, keyFiles []string) (token string, err error) {
	if len(keyFiles) == 0 {
		return "", errors.New("cannot tell: this is an envelope of the gateway; give the gateway's key as -seal-key")
	}
	var secrets [][]byte
	for _, name := range keyFiles {
		secret, err := readSealKey(name)
		if err != nil {
			return "", fmt.Errorf("-seal-key: %w", err)
		}
		secrets = append(secrets, secret)
	}
	sealer, err := seal.New(seal.Config{Keys: secrets})
	if err != nil {
		return "", fmt.Errorf("-seal-key: %w", err)
	}

	task, token, err := sealer.Unseal(raw)
	if err != nil {
		fmt.Fprintf(t.stdout, "refused: %v\nCheck that the whole envelope was copied, and give each -seal-key that the gateway has.\n", err)
		return "", exitCode(exitRefused)
	}
	if started := task.Started.UTC().Format(time.RFC3339); task.Callback {
		fmt.Fprintf(t.stdout, "envelope: a callback, started at %s\n", started)
		fmt.Fprintln(t.stdout, `A callback names no Dag, so it has the grants under "callbacks" and "shared".`)
	} else {
		fmt.Fprintf(t.stdout, "envelope: Dag %q, run %q, bundle %q, started at %s\n", task.DagID, task.RunID, task.Bundle, started)
		if task.DagID == "" {
			fmt.Fprintln(t.stdout, "The task began before sealing did, so it has only its own routes and what is shared.")
		}
	}
	if task.Certificate != "" {
		fmt.Fprintf(t.stdout, "It works only with the client certificate whose SHA-256 thumbprint is %s.\n", task.Certificate)
	}
	return token, nil
}

func readSealKey(name string) ([]byte, error) {
	file, err := os.Open(name) //nolint:gosec // The operator names it.
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, maxSealKey))
}
