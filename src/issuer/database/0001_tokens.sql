-- Runs on SQLite and PostgreSQL. Times are Unix milliseconds.

CREATE TABLE reauth_versions (
    id BIGINT PRIMARY KEY CHECK (id = 1),
    -- The global minimum.
    min_version BIGINT NOT NULL,
    -- The highest minimum so far, global or of any user.
    last_version BIGINT NOT NULL
);
INSERT INTO reauth_versions VALUES (1, 1, 1);

CREATE TABLE reauth_users (
    id TEXT NOT NULL PRIMARY KEY,
    min_version BIGINT NOT NULL DEFAULT 1
);

-- A session is one login, and so one family of refresh tokens.
CREATE TABLE reauth_sessions (
    id TEXT NOT NULL PRIMARY KEY,
    user_id TEXT NOT NULL REFERENCES reauth_users ON DELETE CASCADE,
    created_at BIGINT NOT NULL,
    last_used_at BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    revoked_at BIGINT,
    revoked_reason TEXT,
    -- When a replaced token first came back.
    reused_at BIGINT
);
CREATE INDEX reauth_sessions_user ON reauth_sessions (user_id);
CREATE INDEX reauth_sessions_expiry ON reauth_sessions (expires_at);

CREATE TABLE reauth_refresh_tokens (
    id TEXT NOT NULL PRIMARY KEY,
    user_id TEXT NOT NULL,
    session_id TEXT NOT NULL REFERENCES reauth_sessions ON DELETE CASCADE,
    -- Of the secret: SHA-256 in base64url, or bcrypt's own form.
    hash TEXT NOT NULL UNIQUE,
    -- For the grace period: with the previous token's secret, this gives this token's.
    salt TEXT,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    expires_at BIGINT NOT NULL,
    last_used_at BIGINT,
    revoked_at BIGINT,
    revoked_reason TEXT,
    replaced_by TEXT,
    rotation_count BIGINT NOT NULL,
    token_version BIGINT NOT NULL,
    global_version BIGINT NOT NULL
);
CREATE INDEX reauth_refresh_tokens_user ON reauth_refresh_tokens (user_id);
CREATE INDEX reauth_refresh_tokens_session ON reauth_refresh_tokens (session_id, revoked_at);
CREATE INDEX reauth_refresh_tokens_expiry ON reauth_refresh_tokens (expires_at);
CREATE INDEX reauth_refresh_tokens_salt ON reauth_refresh_tokens (created_at) WHERE salt IS NOT NULL;

CREATE TABLE reauth_exchange_codes (
    hash TEXT NOT NULL PRIMARY KEY,
    user_id TEXT NOT NULL REFERENCES reauth_users ON DELETE CASCADE,
    expires_at BIGINT NOT NULL
);
CREATE INDEX reauth_exchange_codes_user ON reauth_exchange_codes (user_id);
