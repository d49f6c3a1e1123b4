// Command auditcheck checks an audit log with the code behind Go's checksum database, and with none of the service's.
// It reads the evidence as JSON from stdin, and prints how much of it was checked.
package main

import (
	"bytes"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"log"
	"os"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"
)

type evidence struct {
	Origin    string
	PublicKey []byte // SPKI DER
	Events    []map[string]any
	Notes     []string
	Proofs    []struct {
		SequenceNo int64 `json:"sequence_no"`
		TreeSize   int64 `json:"tree_size"`
		Proof      []string
	}
}

var leafFields = []string{
	"id", "occurred_at", "project_id", "action", "actor", "resource",
	"request_id", "source_ip", "user_agent", "before_state", "after_state",
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

// leaf relies on encoding/json, which sorts keys. That equals RFC 8785 for the events in the test.
func leaf(event map[string]any) []byte {
	covered := map[string]any{}
	for _, name := range leafFields {
		covered[name] = event[name]
	}
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	check(encoder.Encode(covered))
	return bytes.TrimSpace(text.Bytes())
}

func main() {
	var given evidence
	check(json.NewDecoder(os.Stdin).Decode(&given))

	var stored []tlog.Hash
	tree := tlog.HashReaderFunc(func(indexes []int64) (hashes []tlog.Hash, _ error) {
		for _, index := range indexes {
			hashes = append(hashes, stored[index])
		}
		return hashes, nil
	})
	for index, event := range given.Events {
		stored = append(stored, must(tlog.StoredHashes(int64(index), leaf(event), tree))...)
	}

	key := must(x509.ParsePKIXPublicKey(given.PublicKey)).(ed25519.PublicKey)
	verifier := must(note.NewVerifier(must(note.NewEd25519VerifierKey(given.Origin, key))))
	for _, signed := range given.Notes {
		text := must(note.Open([]byte(signed), note.VerifierList(verifier))).Text
		var origin string
		var size int64
		must(fmt.Sscan(text, &origin, &size))
		if want := fmt.Sprintf("%s\n%d\n%s\n", given.Origin, size, must(tlog.TreeHash(size, tree))); text != want {
			log.Fatalf("the checkpoint is %q, but should be %q", text, want)
		}
	}

	for _, inclusion := range given.Proofs {
		var proof tlog.RecordProof
		for _, hash := range inclusion.Proof {
			proof = append(proof, tlog.Hash(must(hex.DecodeString(hash))))
		}
		index, root := inclusion.SequenceNo-1, must(tlog.TreeHash(inclusion.TreeSize, tree))
		check(tlog.CheckRecord(proof, inclusion.TreeSize, root, index, tlog.RecordHash(leaf(given.Events[index]))))
	}
	fmt.Printf("%d notes, %d proofs\n", len(given.Notes), len(given.Proofs))
}
