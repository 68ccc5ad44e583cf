//! httpd's directives that are not honoured. None that could restrict access or change routing is skipped.

/// A reason, and the directives that are skipped for it.
pub(in crate::config) const SKIPPED: &[(&str, &str)] = &[
    ("quickhit has no modules. Only <IfModule> heeds LoadModule", "LoadModule LoadFile"),
    (
        "quickhit runs one thread on each core, and --workers is its only tuning",
        "StartServers MinSpareServers MaxSpareServers MinSpareThreads MaxSpareThreads ServerLimit ThreadLimit \
         ThreadsPerChild ThreadStackSize MaxClients MaxRequestWorkers MaxRequestsPerChild MaxConnectionsPerChild \
         MaxMemFree AsyncRequestWorkerFactor ListenBacklog ListenCoresBucketsRatio SendBufferSize ReceiveBufferSize \
         AcceptFilter AcceptMutex Mutex LockFile ScoreBoardFile CoreDumpDirectory DefaultRuntimeDir EnableMMAP \
         EnableSendfile ProxyIOBufferSize ProxyReceiveBufferSize",
    ),
    ("quickhit's own pages name no server and no person", "ServerAdmin ServerTokens ServerSignature"),
    (
        "only ciphers with forward secrecy and authentication are used, and nothing is compressed or renegotiated",
        "SSLCipherSuite SSLHonorCipherOrder SSLCompression SSLInsecureRenegotiation SSLOpenSSLConfCmd \
         SSLProxyCipherSuite SSLProxyProtocol",
    ),
    ("quickhit needs no such help", "SSLRandomSeed SSLPassPhraseDialog SSLCryptoDevice SSLProxyEngine"),
    (
        "no variables are exported, and no client has a certificate",
        "SSLOptions SSLVerifyDepth SSLCACertificateFile SSLCACertificatePath",
    ),
    (
        "SSLProxyVerify and SSLProxyCheckPeerName decide how an origin is verified",
        "SSLProxyCheckPeerCN SSLProxyCheckPeerExpire SSLProxyVerifyDepth",
    ),
    ("only signed responses are stapled", "SSLStaplingFakeTryLater"),
    (
        "HTTP/2 has fixed limits, and pushes nothing",
        "H2Push H2PushPriority H2Direct H2Upgrade H2EarlyHints H2MaxSessionStreams H2WindowSize",
    ),
    ("the credential cache is always ready", "AuthnCacheEnable"),
    (
        "only the level of compression can be set",
        "DeflateBufferSize DeflateMemLevel DeflateWindowSize DeflateFilterNote BrotliCompressionWindow \
         BrotliCompressionMaxInputBlock BrotliFilterNote",
    ),
    ("logs are always buffered", "BufferedLogs"),
    ("no extension has a handler", "RemoveHandler"),
    ("locks are in memory", "CacheLockPath"),
    (
        "a fill always runs ahead of its readers",
        "CacheReadSize CacheReadTime CacheSocacheReadSize CacheSocacheReadTime MCacheMaxStreamingBuffer",
    ),
    ("eviction is always S3-FIFO", "MCacheRemovalAlgorithm"),
    ("quickhit negotiates no content", "CacheNegotiatedDocs LanguagePriority ForceLanguagePriority"),
    (
        "quickhit lists no directories",
        "IndexOptions IndexIgnore IndexOrderDefault IndexStyleSheet IndexHeadInsert AddIcon AddIconByType \
         AddIconByEncoding AddAlt AddDescription DefaultIcon HeaderName ReadmeName",
    ),
    ("quickhit has no status page of httpd's kind", "ExtendedStatus ProxyStatus"),
    (
        "the error log has one format, and clients' names are never looked up",
        "ErrorLogFormat HostnameLookups",
    ),
    ("--header-timeout and Timeout bound how long a request may take to arrive", "RequestReadTimeout"),
    ("httpd 2.4 ignores it too", "NameVirtualHost DefaultType"),
];

/// Advice for directives that are errors, where there is any to give.
pub(in crate::config) const UNSUPPORTED: &[(&str, &str)] = &[
    ("give the plain port a virtual host with a Redirect to https", "SSLRequireSSL"),
    ("SSLProxyCACertificateFile takes the same certificates in one file", "SSLProxyCACertificatePath"),
    (
        "client certificates are neither asked for nor sent",
        "SSLRequire SSLUserName SSLCARevocationCheck SSLCARevocationFile SSLCARevocationPath \
         SSLProxyMachineCertificateFile SSLProxyMachineCertificatePath",
    ),
    ("without it, a client that names no known host gets the port's first", "SSLStrictSNIVHostCheck"),
    ("quickhit has no FIPS mode", "SSLFIPS"),
    ("AddOutputFilterByType covers most uses", "FilterDeclare FilterProvider FilterChain FilterProtocol"),
    ("httpd has no such directive either; MMapFile is meant", "MMapStatic"),
    (
        "httpd dropped it before 2.2. --disk-size, --memory and CacheDisable do that work",
        "CacheSize CacheGcInterval CacheGcDaily CacheGcUnused CacheGcClean CacheGcMemUsage CacheForceCompletion \
         CacheExpiryCheck CacheTimeMargin NoCache",
    ),
    (
        "quickhit runs no programs. Leave them on the origin, and map their paths with ProxyPass",
        "SetHandler Action ScriptAlias ScriptAliasMatch php_value php_flag php_admin_value php_admin_flag",
    ),
    (
        "httpd's expressions are not evaluated. <LocationMatch> and SetEnvIf cover most uses",
        "<If <ElseIf <Else SetEnvIfExpr",
    ),
];
