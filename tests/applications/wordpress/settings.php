<?php
// The one thing that the cache asks of wp-config.php: it ends TLS, and speaks plain HTTP to WordPress.
if (($_SERVER['HTTP_X_FORWARDED_PROTO'] ?? '') === 'https') {
    $_SERVER['HTTPS'] = 'on';
}

define('WP_HOME', 'https://site.test');
define('WP_SITEURL', WP_HOME);
define('DB_HOST', 'localhost:' . getenv('SITE_FOLDER') . '/database.socket');
define('DB_NAME', 'wordpress');
define('DB_USER', 'root');
define('DB_PASSWORD', '');
define('DB_CHARSET', 'utf8mb4');
$table_prefix = 'wp_';

define('WP_CONTENT_DIR', getenv('SITE_FOLDER') . '/root/wp-content');
define('WPMU_PLUGIN_DIR', __DIR__ . '/plugins');
define('WP_DEFAULT_THEME', 'twentytwentyone');
define('WP_HTTP_BLOCK_EXTERNAL', true);
define('DISABLE_WP_CRON', true);
