// DTLS 1.2 under a pre-shared key, by the OpenSSL inside Node.js, which has no calls of its own for it.
// Datagrams go in and out through memory.
#include "addon.h"
#include <errno.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <stdlib.h>
#include <string.h>

// The first has forward secrecy. dtls-channel.ts in link/encap knows how much each adds to a record.
#define CIPHERS "ECDHE-PSK-CHACHA20-POLY1305:PSK-AES128-GCM-SHA256"
#define IDENTITY "aerolink"
#define HANDSHAKE_MTU 1200
#define MAX_KEY_BYTES 64
#define NOTHING -1
#define FAILED -2

struct session {
  SSL *ssl;
  size_t key_size;
  unsigned char key[MAX_KEY_BYTES];
};

static unsigned server_key(SSL *ssl, __attribute__((unused)) const char *identity, unsigned char *key,
                           unsigned room) {
  const struct session *session = SSL_get_app_data(ssl);
  if (session->key_size > room) return 0;
  memcpy(key, session->key, session->key_size);
  return session->key_size;
}

static unsigned client_key(SSL *ssl, const char *hint, char *identity, unsigned identity_room,
                           unsigned char *key, unsigned room) {
  snprintf(identity, identity_room, IDENTITY);
  return server_key(ssl, hint, key, room);
}

static SSL_CTX *shared_context(void) {
  static SSL_CTX *context;
  if (context || !(context = SSL_CTX_new(DTLS_method()))) return context;
  SSL_CTX_set_min_proto_version(context, DTLS1_2_VERSION);
  SSL_CTX_set_cipher_list(context, CIPHERS);
  SSL_CTX_set_options(context, SSL_OP_NO_QUERY_MTU | SSL_OP_NO_TICKET | SSL_OP_NO_RENEGOTIATION |
                                   SSL_OP_CIPHER_SERVER_PREFERENCE);
  SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
  SSL_CTX_set_psk_client_callback(context, client_key);
  SSL_CTX_set_psk_server_callback(context, server_key);
  return context;
}

static void release(__attribute__((unused)) napi_env env, void *data, __attribute__((unused)) void *hint) {
  struct session *session = data;
  SSL_free(session->ssl);
  OPENSSL_cleanse(session, sizeof *session);
  free(session);
}

EXPORT(dtlsOpen, "bt") {
  if (args[0].size > MAX_KEY_BYTES) return fail(env, "DTLS key", EINVAL);
  struct session *session = calloc(1, sizeof *session);
  SSL *ssl = session && shared_context() ? SSL_new(shared_context()) : NULL;
  if (!ssl) return free(session), fail(env, "open DTLS session", ENOMEM);
  *session = (struct session){ssl, args[0].size, {0}};
  memcpy(session->key, args[0].data, args[0].size);
  SSL_set_app_data(ssl, session);
  SSL_set_bio(ssl, BIO_new(BIO_s_dgram_mem()), BIO_new(BIO_s_dgram_mem()));
  SSL_set_mtu(ssl, HANDSHAKE_MTU);
  (args[1].number ? SSL_set_connect_state : SSL_set_accept_state)(ssl);
  napi_value result = NULL;
  napi_create_external(env, session, release, NULL, &result);
  return result;
}

static SSL *ssl_of(const struct arg *arg) { return ((struct session *)arg->data)->ssl; }

EXPORT(dtlsPut, "hb") {
  if (args[1].size) BIO_write(SSL_get_rbio(ssl_of(args)), args[1].data, args[1].size);
  ERR_clear_error(); // Node.js shares the queue.
  return NULL;
}

EXPORT(dtlsRead, "hb") {
  SSL *ssl = ssl_of(args);
  ERR_clear_error();
  DTLSv1_handle_timeout(ssl);
  int size = SSL_read(ssl, args[1].data, args[1].size);
  bool waits = size <= 0 && SSL_get_error(ssl, size) == SSL_ERROR_WANT_READ;
  ERR_clear_error();
  return number(env, size > 0 ? size : waits ? NOTHING : FAILED);
}

EXPORT(dtlsWrite, "hb") {
  SSL_write(ssl_of(args), args[1].data, args[1].size);
  ERR_clear_error();
  return NULL;
}

EXPORT(dtlsTake, "hb") {
  int size = BIO_read(SSL_get_wbio(ssl_of(args)), args[1].data, args[1].size);
  ERR_clear_error();
  return number(env, size > 0 ? size : NOTHING);
}

EXPORT(dtlsIsReady, "h") { return boolean(env, SSL_is_init_finished(ssl_of(args))); }
